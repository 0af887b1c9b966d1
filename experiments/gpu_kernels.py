"""Compile each kind of work for an H100 on any machine, and count what it would ask of the card.

    python experiments/gpu_kernels.py CARD [PART ...] [--peers] [--write]

CARD is a file with XLA's description of the card, in the text form of its `GpuTargetConfigProto`.
This needs JAX 0.11.2 with `jax-cuda13-plugin` and `jax-cuda13-pjrt`, and the CUDA toolkit, but no
GPU. Nothing is run, so the counts tell of no speed. It prints the table of docs/gpu.md.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from speed import DOCS, markdown, write_table

# These are read on import. JAX may use three quarters of the card's 80 GB.
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ.setdefault("JLQGP_AS_GPU", "60e9")

import equinox as eqx
import jax
from benchmarks.gpu_work import KINDS, Work, check_parts
from benchmarks.hlo_counts import Program
from benchmarks.timing import Row
from jax.experimental import topologies
from jaxtyping import PyTree

from jlqgp._backend.outer_jit import LOOPS_ON_DEVICE


def count(work: Work, card: jax.sharding.Sharding, toolkit: Path) -> Row:
    """Compile the work with the options of jlqgp's own `jit`, and read what XLA made of it."""
    arrays, rest = eqx.partition(work.arguments, eqx.is_array)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=card), arrays)

    def function(arrays: PyTree) -> PyTree:
        return work.function(*eqx.combine(arrays, rest))

    began = time.process_time()
    with tempfile.TemporaryDirectory() as dump:
        folders = {"xla_dump_to": dump, "xla_gpu_cuda_data_dir": str(toolkit)}
        compiled = jax.jit(function).lower(shapes).compile(dict(LOOPS_ON_DEVICE) | folders)
        program = Program(compiled.as_text())
        left = program.waiting_loops(Path(dump))
    return {
        "kernels a step": program.describe_steps(),
        "loops that wait, under your `jit`": len(program.waiting_loops()),
        "under jlqgp's": len(left),
        "working memory, MB": round(compiled.memory_analysis().temp_size_in_bytes / 1e6),
        "compiling, core-s": round(time.process_time() - began),
    }


def peer_of(work: Work) -> Work:
    peer: PyTree = work.peer
    arguments = (*peer.args, 1e-5) if work.has_rtol else peer.args
    return Work(lambda *given: peer.func(*given, **peer.keywords), arguments, None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("card", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(KINDS))
    parser.add_argument("--peers", action="store_true", help="count the peers too")
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))
    if not (toolkit / "nvvm").is_dir():
        sys.exit(f"There is no CUDA toolkit in {toolkit}. Set CUDA_HOME to its folder.")
    description = given.card.read_text("utf-8")
    topology = topologies.get_topology_desc("", "cuda", topology="1x1x1", target_config=description)
    card = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())
    rows = []
    for name in check_parts(given.parts):
        kind = KINDS[name]
        if not kind.is_one_program:
            continue
        with jax.enable_x64(kind.is_double):
            work = kind.build(kind.size)
            title = kind.title.format(kind.size) + ", float64" * kind.is_double
            rows.append({"work": title} | count(work, card, toolkit))
            if given.peers and work.peer is not None:
                rows.append({"work": "its peer"} | count(peer_of(work), card, toolkit))
        print(rows[-1], file=sys.stderr)
    print(table := markdown(rows))
    if given.write:
        write_table(DOCS / "gpu.md", "gpu_kernels", table)


if __name__ == "__main__":
    main()
