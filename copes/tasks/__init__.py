"""What is asked and how it is rewarded: data readers, answer extraction and graders."""
