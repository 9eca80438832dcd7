"""A stand-in GPU: it computes on the CPU, and enforces CUDA's rules on devices.

Use ``with stand_in() as log: model.set_params(device=DEVICE).fit(X)``. Its tensors say
``is_cuda``, refuse ``.numpy()``, and refuse CPU operands except where CUDA takes them (0-d
operands of pointwise operations, indices, copies). Backward passes are checked too. ``log`` counts
operations and transfers, and lists operations that CUDA lacks or does not repeat exactly.
Training steps are recorded and replayed as on CUDA, by ``stand_in_graphs``.
"""

import sys
from collections import Counter
from contextlib import contextmanager

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.stand_in_graphs import cuda_graphs

DEVICE = "meta"
META, CPU, aten = torch.device(DEVICE), torch.device("cpu"), torch.ops.aten
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
SCALARS = {"fill_", "masked_fill", "masked_fill_", "where"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "addmv"}
# From the docstring of torch.use_deterministic_algorithms.
UNREPEATABLE = {
    "index_add",
    "index_add_",
    "scatter_add",
    "scatter_add_",
    "scatter_reduce",
    "cumsum",
    "put_",
    "grid_sampler_2d_backward",
    "reflection_pad2d_backward",
    "replication_pad2d_backward",
    "upsample_bilinear2d_backward",
    "_adaptive_avg_pool2d_backward",
    "bincount",
    "histc",
    "median",
    "kthvalue",
    "index_copy",
    "nll_loss2d_forward",
}


class OnGPU(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda, is_meta = True, False

    @staticmethod
    def __new__(cls, held):
        made = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=META
        )
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Rules(Counter()).__torch_dispatch__(func, types, args, kwargs)

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            twin._is_param = True
        return memo.setdefault(id(self), twin)

    def __repr__(self):
        return f"OnGPU({self.held!r})"


def caller():
    frame = sys._getframe(2)
    while frame and ("rieaa" not in frame.f_code.co_filename):
        frame = frame.f_back
    return f"{frame.f_code.co_filename.split('rieaa')[-1]}:{frame.f_lineno}" if frame else "?"


class DispatchMode(TorchDispatchMode):
    """A mode that does not import torch's compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False


class Rules(DispatchMode):
    def __init__(self, log, max_bytes=None):
        super().__init__()
        self.log = log
        self.max_bytes = max_bytes
        # The graph that is being captured, if any.
        self.graph = None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        there, here = {}, []

        def bare(value):
            if type(value) is OnGPU:
                there[id(value.held)] = value
                return value.held
            if isinstance(value, torch.Tensor):
                if value.is_meta:
                    raise NotImplementedError(f"the stand-in lost a tensor's values in {func}")
                here.append(value)
            return [bare(v) for v in value] if type(value) in (list, tuple) else value

        first, args = args[0] if args else None, bare(args)
        kwargs = {key: bare(value) for key, value in (kwargs or {}).items()}
        target = kwargs.get("device")
        if not there and target != META:
            return func(*args, **kwargs)
        name, log = func._opname, self.log
        if target is not None:
            kwargs["device"] = CPU
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if there and here and name != "copy_":
            if name in INDEXING:
                sound = type(first) is OnGPU and (
                    len(args) < 3 or all(t is not args[2] or not t.ndim for t in here)
                )
            else:
                scalar = torch.Tag.pointwise in func.tags or name in SCALARS
                writes = name.endswith("_") and type(first) is not OnGPU
                sound = scalar and not writes and all(t.ndim == 0 for t in here)
            if not sound:
                raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        if name in PRODUCTS and not args[0].is_floating_point():
            raise RuntimeError(f"CUDA has no {name} for {args[0].dtype}")
        # Adding by index only races where an index repeats.
        distinct = name.startswith("index_add") and len(args[2].unique()) == len(args[2])
        if name in UNREPEATABLE and not distinct:
            log[f"unrepeatable {name} at {caller()}"] += 1
        if name == "convolution_backward" and torch.backends.cudnn.allow_tf32:
            log["convolution_backward with TF32 allowed"] += args[0].dtype == torch.float32
        stays = target == META or (
            target is None and there and not (name == "copy_" and type(first) is not OnGPU)
        )
        is_transfer = (
            name in ("_local_scalar_dense", "nonzero", "equal")
            or not stays
            or (here and name in ("_to_copy", "copy_"))
        )
        if is_transfer:
            log["transfers"] += 1
        elif not func.is_view:
            log["kernels"] += 1
        if self.graph is None:
            out = func(*args, **kwargs)
        else:
            # A CPU operand of a single number is passed by value, and any other is uploaded.
            is_transfer = is_transfer or any(tensor.ndim for tensor in here)
            out = self.graph.capture(func, args, kwargs, is_transfer)
        mutates = func._schema.is_mutable
        is_new_tensor = stays and isinstance(out, torch.Tensor) and not func.is_view
        if is_new_tensor and self.max_bytes is not None and out.nbytes > self.max_bytes:
            log["out of memory"] += 1
            raise torch.cuda.OutOfMemoryError("CUDA out of memory.")

        def dressed(value):
            if isinstance(value, torch.Tensor):
                return there[id(value)] if mutates and id(value) in there else OnGPU(value)
            return type(value)(map(dressed, value)) if type(value) in (list, tuple) else value

        return dressed(out) if stays else out


class Literals(TorchFunctionMode):
    """torch builds tensors from Python values below the dispatcher, where meta drops them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if kwargs.get("device") == "cuda":
            kwargs["device"] = DEVICE
        if name in ("tensor", "as_tensor") and str(kwargs.get("device")) == DEVICE:
            if type(args[0]) is not OnGPU:
                return func(*args, **kwargs | {"device": CPU}).to(META)
        elif args and type(args[0]) is OnGPU:
            if name == "new_tensor":
                return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(META)
            if name in ("__getitem__", "__setitem__"):
                keys = args[1] if type(args[1]) is tuple else (args[1],)
                keys = tuple(
                    torch.as_tensor(k).to(META) if isinstance(k, list | np.ndarray) else k
                    for k in keys
                )
                rest = [
                    v
                    if isinstance(v, torch.Tensor)
                    else torch.tensor(v, dtype=args[0].dtype).to(META)
                    for v in args[2:]
                ]
                args = (args[0], keys, *rest)
        return func(*args, **kwargs)


@contextmanager
def stand_in(max_bytes=None):
    """Run on the stand-in, which is out of memory for any tensor larger than ``max_bytes``."""
    log = Counter()
    with Literals(), Rules(log, max_bytes) as rules, cuda_graphs(rules):
        yield log
