"""The traits that the three mapmakers share."""

from typing import Any

import toast
import traitlets
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Bool, Float, Instance, Int, List, Quantity, Unicode, trait_docs

from ..base import check_choice, check_range
from ..streams.operator import StreamOperator
from ..templates import StreamTemplate


@trait_docs
class MapMakerTraits(StreamOperator):
    """Base class with the mapmakers' traits."""

    det_data = Unicode(
        defaults.det_data,
        help="Observation detdata key to map. Several, separated by ';', share their pointing "
        "and give products named {name}_{key}",
    )
    pixel_pointing = Instance(
        klass=toast.ops.Operator, allow_none=True, help="Operator that gives HEALPix or WCS pixels"
    )
    stokes_weights = Instance(
        klass=toast.ops.Operator, allow_none=True, help="Operator that gives the Stokes weights"
    )
    noise_model = Unicode(
        None,
        allow_none=True,
        help="Observation key of any TOAST noise model. None fits the data being mapped",
    )
    lagmax = Int(
        None,
        allow_none=True,
        help="Length of the weight filter in samples. None takes it from the noise model",
    )
    marginalize_offset = Bool(
        None,
        allow_none=True,
        help="Whether each stream's offset is a free parameter. None means True for weights "
        "fitted by this package, and False for other noise models",
    )
    gaps = Unicode(
        "marginalize", help="'marginalize' for exact GLS on the good samples, or the cheaper 'mask'"
    )
    templates = List(
        [], help="GroundTemplate, HWPTemplate and PolynomialTemplate objects to marginalize"
    )
    tolerance = Float(1e-6, help="The residual's norm to reach, relative to the right-hand side's")
    iter_max = Int(1000, help="The most iterations to make")
    preconditioner = Unicode("auto", help="'auto', or 'jacobi' for plain block-Jacobi")
    rcond_threshold = Float(
        1e-3, help="Worse-conditioned pixels are cut, and their samples become gaps"
    )
    split_by = List(
        [],
        help="Also map splits by 'observation', 'scan_direction', 'time' or focal plane columns",
    )
    combine_bands = Bool(False, help="If True, put all bands in one map; else each has its own")
    output_dir = Unicode(
        ".",
        allow_none=True,
        help="Folder for the products, created if missing. None writes nothing",
    )
    output_format = Unicode("fits", help="'fits' or 'hdf5'")
    checkpoint_interval = Quantity(
        10 * u.min,
        allow_none=True,
        help="Time between checkpoints in output_dir; SIGTERM also makes one. None makes none",
    )
    memory_limit = Quantity(
        None,
        allow_none=True,
        help="Refuse a job estimated to need more memory per rank. None takes what is available",
    )

    @traitlets.validate("gaps", "preconditioner", "output_format")
    def _check_choice(self, proposal: Any) -> str:
        choices = {
            "gaps": ("marginalize", "mask"),
            "preconditioner": ("auto", "jacobi"),
            "output_format": ("fits", "hdf5"),
        }
        return check_choice(proposal, *choices[proposal["trait"].name])

    @traitlets.validate(
        "lagmax", "iter_max", "tolerance", "rcond_threshold", "checkpoint_interval", "memory_limit"
    )
    def _check_range(self, proposal: Any) -> Any:
        ranges: dict[str, dict[str, Any]] = {
            "lagmax": {"low": 1},
            "iter_max": {"low": 1},
            "tolerance": {"low": 1e-30, "high": 0.5},
            "rcond_threshold": {"low": 0, "high": 1},
            "checkpoint_interval": {"low": 0, "unit": u.s},
            "memory_limit": {"low": 0, "unit": u.byte},
        }
        return check_range(proposal, **ranges[proposal["trait"].name])

    @traitlets.validate("templates", "split_by")
    def _check_items(self, proposal: Any) -> list[Any]:
        name = proposal["trait"].name
        kind, expected = {
            "templates": (StreamTemplate, "GroundTemplate, HWPTemplate or PolynomialTemplate"),
            "split_by": (str, "names"),
        }[name]
        for item in proposal["value"]:
            if not isinstance(item, kind):
                found = repr(item) if isinstance(item, str) else type(item).__name__
                raise traitlets.TraitError(
                    f"{type(self).__name__}.{name} takes {expected}, not {found}"
                )
        return proposal["value"]
