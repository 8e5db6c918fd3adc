"""`copes prove`: every part of training, run once on this machine and reported on one page."""
