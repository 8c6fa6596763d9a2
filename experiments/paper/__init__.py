"""Experiments on the algorithms of Blanchet and Zhang."""
