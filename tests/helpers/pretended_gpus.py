"""Two GPUs, pretended on a CPU. It patches PyTorch, so it needs a process of its own.

Each storage carries the name of its device, and a call that CUDA would refuse for mixing them
raises. While TF32 is allowed, matrix products see ten bits of each mantissa. Nothing here shows
CUDA's own kernels, memory or speed.
"""

import contextlib
import weakref
from types import SimpleNamespace

import torch
import torch._dynamo  # it reads torch.cuda as it is imported, and must find the real one
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

HOST, COUNT, HostGenerator = torch.device("cpu"), 2, torch.Generator
homes, chosen = weakref.WeakKeyDictionary(), SimpleNamespace(index=0)
# These may take tensors of several devices.
ANY_DEVICES = ("copy_", "expand_as", "view_as", "backward", "__set__", "broadcast_tensors")
ANY_DEVICES += ("_has_compatible_shallow_copy_type", "is_same_size", "reshape_as")
INDEXING = ("__getitem__", "__setitem__", "index_put", "index_put_")


def with_index(device):
    device = torch.device(f"cuda:{device}" if isinstance(device, int) else device)
    is_open = device.type == "cuda" and device.index is None
    return torch.device("cuda", chosen.index) if is_open else device


def home_of(tensor):
    return homes.get(tensor.untyped_storage(), HOST)


def settle(result, device):
    for each in tensors_in(result):
        homes[each.untyped_storage()] = device
    return result


def tensors_in(nested):
    return [each for each in tree_leaves(nested) if isinstance(each, torch.Tensor)]


class Generator(HostGenerator):
    """It draws the numbers of the CPU's, so that counts on the two can be compared."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.home = torch.device(device)  # as CUDA's, it may lack an index

    @property
    def device(self):
        return self.home


def move(tensor, device, dtype=None, copy=False):
    device = with_index(device)
    return settle(tensor.to(dtype or tensor.dtype, copy=copy or device != home_of(tensor)), device)


def to(tensor, *wanted, copy=False, **named):
    if wanted and isinstance(wanted[0], torch.Tensor):
        return move(tensor, home_of(wanted[0]), wanted[0].dtype, copy)
    device, dtype, *_ = torch._C._nn._parse_to(*wanted, **named)
    return move(tensor, device or home_of(tensor), dtype, copy)


def common_home(name, tensors):
    """Host scalars may join a GPU's tensors, and host indices may index them."""
    first, *others = tensors
    if name in INDEXING:
        others = [each for each in others if home_of(each) != HOST]
    elif name not in ("cat", "stack", "matmul"):
        first, *others = [t for t in tensors if t.ndim or home_of(t) != HOST] or [first]
    if strays := {home_of(each) for each in others} - {home_of(first)}:
        raise RuntimeError(f"{name} got tensors on {home_of(first)} and on {strays.pop()}")
    return home_of(first)


ANSWERS = {
    "device": home_of,
    "is_cpu": lambda tensor: home_of(tensor) == HOST,
    "is_cuda": lambda tensor: home_of(tensor) != HOST,
    "to": to,
    "type_as": to,
    "cpu": lambda tensor: move(tensor, HOST),
    "cuda": lambda tensor, device="cuda": move(tensor, device or "cuda"),
}


class Devices(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        name = getattr(function.__self__, "__name__", "") if name == "__get__" else name
        if name in ANSWERS and args and isinstance(args[0], torch.Tensor):
            return ANSWERS[name](*args, **kwargs)
        if name == "_parse_to" and args and isinstance(args[0], torch.Tensor):
            return home_of(args[0]), *function(*args, **kwargs)[1:]
        if name in ("numpy", "__array__") and home_of(args[0]) != HOST:
            raise TypeError(f"a tensor on {home_of(args[0])} cannot become an array")
        asked, tensors = kwargs.get("device"), tensors_in((args, kwargs))
        if name in (*ANY_DEVICES, "_parse_to", "device") or str(asked) == "meta":
            return function(*args, **kwargs)
        if asked is not None:
            device, kwargs["device"] = with_index(asked), HOST
            if name == "as_tensor" and tensors:
                return move(args[0], device, kwargs.get("dtype"))
        else:
            device = common_home(name, tensors) if tensors else HOST
        if (source := kwargs.get("generator")) is not None and source.device.type != device.type:
            raise RuntimeError(f"{name} on {device} got a generator of {source.device}")
        return settle(function(*args, **kwargs), device)


class Tf32(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_product = function.overloadpacket.__name__ in ("mm", "bmm")
        if is_product and torch.backends.cuda.matmul.allow_tf32:
            with torch._C.DisableTorchFunction():
                args = [with_ten_bits(each) for each in args]
        return function(*args, **(kwargs or {}))


def with_ten_bits(x):
    if x.dtype == torch.complex64:
        x = x.resolve_conj()
        return torch.complex(with_ten_bits(x.real), with_ten_bits(x.imag))
    if x.dtype != torch.float32:
        return x
    mantissa, exponent = torch.frexp(x)
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


@contextlib.contextmanager
def pretending():
    """Enter it before Sionna or Lightning is imported. TF32 is on, as in NVIDIA's containers."""
    idle = "init _lazy_init synchronize empty_cache manual_seed manual_seed_all"
    answers = dict.fromkeys([*idle.split(), "get_rng_state", "set_rng_state"]) | {
        "is_available": True,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "device_count": COUNT,
        "device": contextlib.nullcontext(),
        "get_rng_state_all": [],
        "get_device_capability": (7, 0),
        "get_device_name": "pretended",
        "get_device_properties": SimpleNamespace(major=7, minor=0),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.current_device = lambda: chosen.index
    torch.cuda.set_device = lambda device: setattr(chosen, "index", with_index(device).index)
    torch.cuda.default_generators = [HostGenerator() for _ in range(COUNT)]
    torch.Generator = Generator
    torch.backends.cuda.matmul.allow_tf32 = True
    with Devices(), Tf32():
        yield
