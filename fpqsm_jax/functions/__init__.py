"""Users' functions, turned into pytrees that can be compiled once, analysed and differentiated."""

from .function import Function, bind_at, bind_functions, trace_functions

__all__ = ["Function", "bind_at", "bind_functions", "trace_functions"]
