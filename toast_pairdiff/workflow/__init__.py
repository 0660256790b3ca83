"""What the workflow scripts share: configs, the mapmaking operators, and running a job."""

from .config import parse_job
from .mapping import mapping_objects, mapping_parser
from .run import run_job, run_main
from .saved import StreamHDF5

__all__ = [
    "StreamHDF5",
    "mapping_objects",
    "mapping_parser",
    "parse_job",
    "run_job",
    "run_main",
]
