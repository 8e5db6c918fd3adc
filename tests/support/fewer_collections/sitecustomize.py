"""Makes the garbage collector run less often in the Python processes that tests start.

Python runs this at start-up if its folder is on PYTHONPATH. Tests start hundreds of processes that
do little but import torch, transformers or vLLM, and with the usual threshold the collector takes
nearly a third of those imports' time.
"""

import gc

gc.set_threshold(100_000)
