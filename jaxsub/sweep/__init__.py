"""The sweep over the coordinates that solvers and bounds share."""

from jaxsub.sweep._steps import Corners, Info, Line, Site, State, Sweep, init, run, step

__all__ = ["Corners", "Info", "Line", "Site", "State", "Sweep", "init", "run", "step"]
