"""The door to all compiled code.

A kernel checks no index, and so would corrupt memory on an array of the wrong shape. Each function here
takes tensors, checks every shape, and attaches the kernel's hand-written adjoint. Callers ask `serves` first.
Where it says no, as under `use_kernels(False)`, they do the same work in plain torch. The Kalman filter and the
search for equations are the exceptions: they have no gradients to pass on, work on NumPy arrays, and are always
compiled.
"""

from .compiled.encoder import SEGMENT
from .compiled.evidence import Settings
from .compiled.instructions import OPERATIONS
from .compiled.lanes import LANES, LOWEST_LIFT
from .compiled.recurrence import LIMIT
from .compiled.sweep import CUT_NOISE, WILD
from .compiled.system import FAMILIES, LEAST_EXCESS, LEAST_RATE, STUDENT_DOF, Routine, System
from .compiled.terms import Field, Sums
from .density import NoiseTape, transition_log_prob
from .door import enabled, serves, serves_single, use_kernels
from .encoder import encode
from .evidence import Evidence, Found, records, sweep_shapes
from .flow import Program, Runs, Tape, flow, least_positive
from .jacobians import flow_jacobian, flow_slopes
from .kalman import Filter, Filtered
from .messages import messages
from .mixture import mixture_log_prob
from .recurrence import PER_STEP, recurrence
from .smc import LinearReadings, ancestors
from .terms import Flow, Intervals, TermField
from .threads import blas_threads

__all__ = [
    "CUT_NOISE",
    "FAMILIES",
    "LANES",
    "LEAST_EXCESS",
    "LEAST_RATE",
    "LIMIT",
    "LOWEST_LIFT",
    "OPERATIONS",
    "PER_STEP",
    "SEGMENT",
    "STUDENT_DOF",
    "WILD",
    "Evidence",
    "Field",
    "Filter",
    "Filtered",
    "Flow",
    "Found",
    "Intervals",
    "LinearReadings",
    "NoiseTape",
    "Program",
    "Routine",
    "Runs",
    "Settings",
    "Sums",
    "System",
    "Tape",
    "TermField",
    "ancestors",
    "blas_threads",
    "enabled",
    "encode",
    "flow",
    "flow_jacobian",
    "flow_slopes",
    "least_positive",
    "messages",
    "mixture_log_prob",
    "records",
    "recurrence",
    "serves",
    "serves_single",
    "sweep_shapes",
    "transition_log_prob",
    "use_kernels",
]
