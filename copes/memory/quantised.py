"""The bytes of a quantised model's weights, found without fetching them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from copes.errors import UserError
from copes.weights.checkpoint import CONFIG, INDEX, SINGLE_FILE, Checkpoint, read_object
from copes.weights.tensor_file import byte_size

# Each group of weights has a 16-bit scale.
SCALE_BITS = 16
# The bits and the group size of methods whose configs state neither.
_FIXED_FORMATS = {"fp8": (8, 0), "fbgemm_fp8": (8, 0), "mxfp4": (4, 64), "nvfp4": (4, 32)}


@dataclass(frozen=True)
class QuantisedSize:
    method: str
    size: int
    """The size in bytes."""
    is_estimate: bool
    """True if the size comes from the config, since the weights' files were out of reach."""


def quantised_size(
    model: str, config: Path, values: dict[str, Any], matrices: int, others: int
) -> QuantisedSize | None:
    """Return the size of the model whose `config` file holds `values`, if it is quantised.

    It has `matrices` parameters in the layers that are usually quantised, and `others` elsewhere.
    """
    checkpoint = Checkpoint(config.parent, values, {})
    if config.name == CONFIG:
        with suppress(UserError):  # A plan needs nothing but the config.
            checkpoint = Checkpoint.open(config.parent)
    if (method := checkpoint.quantisation) is None:
        return None
    size = sum(map(byte_size, checkpoint.specs.values()))
    if not size and not Path(model).expanduser().exists():
        size = _size_on_the_hub(model)
    if size:
        return QuantisedSize(method, size, is_estimate=False)
    settings = checkpoint.setting("quantization_config") or checkpoint.setting("quantization")
    if (bits := _bits_per_weight(settings)) is None:
        raise UserError(
            f"{config} does not say how many bits its quantisation ({method}) has: "
            "name the folder that holds the weights"
        )
    return QuantisedSize(method, round(matrices * bits / 8) + 2 * others, is_estimate=True)


def _size_on_the_hub(name: str) -> int:
    """Return the size of the weights' files, or 0 if the hub does not give it."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url

    files = {SINGLE_FILE}
    # The client raises its own errors, its HTTP library's and the file system's.
    with suppress(Exception):
        files = set(read_object(Path(hf_hub_download(name, INDEX)))["weight_map"].values())
    try:
        return sum(get_hf_file_metadata(hf_hub_url(name, file)).size or 0 for file in files)
    except Exception:
        return 0


def _bits_per_weight(settings: Any) -> float | None:
    if not isinstance(settings, Mapping):
        return None
    bits, group = settings.get("bits") or settings.get("w_bit"), settings.get("group_size")
    if isinstance(groups := settings.get("config_groups"), Mapping):
        schemes = (each.get("weights") for each in groups.values() if isinstance(each, Mapping))
        if scheme := next((each for each in schemes if isinstance(each, Mapping)), None):
            bits, group = scheme.get("num_bits"), scheme.get("group_size")
    elif settings.get("load_in_4bit") or settings.get("load_in_8bit"):
        bits, group = (4, 64) if settings.get("load_in_4bit") else (8, 0)
    elif not bits:
        method = str(settings.get("quant_algo") or settings.get("quant_method")).lower()
        bits, group = _FIXED_FORMATS.get(method, (None, None))
    if not isinstance(bits, int | float) or not 0 < bits <= SCALE_BITS:
        return None
    return bits + (SCALE_BITS / group if isinstance(group, int) and group > 0 else 0)
