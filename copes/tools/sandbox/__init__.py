"""Runs programs that a model wrote, each in a confined fork of a warm interpreter.

`client` lives in the trainer. The other modules run in the server and its forks, and import only
the standard library.
"""
