"""The door to all compiled code.

A kernel checks no index, and so would corrupt memory on an array of the wrong shape. Each function here
takes tensors, checks every shape, and attaches the kernel's hand-written adjoint. Callers ask `serves` first.
Where it says no, as under `use_kernels(False)`, they do the same work in plain torch. `Filter` and `CompiledField`
work on NumPy arrays and have no such switch. The smoother and the search for equations always use them.
"""

from .compiled.encoder import SEGMENT
from .compiled.evidence import Settings
from .compiled.instructions import OPERATIONS
from .compiled.lanes import LANES, LOWEST_LIFT
from .compiled.recurrence import LIMIT
from .compiled.runge_kutta import FAILED, NEWTON_ITERATIONS
from .compiled.sensors import FAMILIES, LEAST_EXCESS, LEAST_INFORMATION, LEAST_RATE, STUDENT_DOF
from .compiled.sweep import CUT_NOISE, WILD, Records
from .compiled.system import Routine
from .density import NoiseTape, transition_log_prob
from .door import enabled, serves, serves_single, use_kernels
from .encoder import encode
from .evidence import Evidence, Found, Shots, System, sweep_shapes
from .field import CompiledField, intervals
from .flow import Runs, Tape, flow, flow_jacobian, flow_slopes, least_positive
from .kalman import Filter, Filtered
from .messages import messages
from .mixture import mixture_log_prob
from .program import Program
from .recurrence import PER_STEP, recurrence
from .smc import ReadingsTape, ancestors
from .tableaux import IMPLICIT_COST, RK4, SDIRK4
from .threads import blas_threads

__all__ = [
    "CUT_NOISE",
    "FAILED",
    "FAMILIES",
    "IMPLICIT_COST",
    "LANES",
    "LEAST_EXCESS",
    "LEAST_INFORMATION",
    "LEAST_RATE",
    "LIMIT",
    "LOWEST_LIFT",
    "NEWTON_ITERATIONS",
    "OPERATIONS",
    "PER_STEP",
    "RK4",
    "SDIRK4",
    "SEGMENT",
    "STUDENT_DOF",
    "WILD",
    "CompiledField",
    "Evidence",
    "Filter",
    "Filtered",
    "Found",
    "NoiseTape",
    "Program",
    "ReadingsTape",
    "Records",
    "Routine",
    "Runs",
    "Settings",
    "Shots",
    "System",
    "Tape",
    "ancestors",
    "blas_threads",
    "enabled",
    "encode",
    "flow",
    "flow_jacobian",
    "flow_slopes",
    "intervals",
    "least_positive",
    "messages",
    "mixture_log_prob",
    "recurrence",
    "serves",
    "serves_single",
    "sweep_shapes",
    "transition_log_prob",
    "use_kernels",
]
