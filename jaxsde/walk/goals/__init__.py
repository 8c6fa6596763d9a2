"""When does a draw stop, and what happens then?"""

from jaxsde.walk.goals.exit import Exit, ExitFrom
from jaxsde.walk.goals.goal import Goal
from jaxsde.walk.goals.tube import Tube

__all__ = ["Exit", "ExitFrom", "Goal", "Tube"]
