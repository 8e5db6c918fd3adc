"""Lets vLLM's CPU build take the V2 model runner, with its kernels in Triton's interpreter.

Python runs this at start-up if its folder is on PYTHONPATH. vLLM looks for a CPU back end of
Triton, which is not on PyPI. The interpreter needs none, so the entry is never used.
"""

import os

os.environ["TRITON_INTERPRET"] = "1"

from triton.backends import Backend, backends

backends["cpu"] = Backend(compiler=None, driver=None)
