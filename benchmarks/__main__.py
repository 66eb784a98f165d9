"""Write every table of speeds: python -m benchmarks [--device gpu] [NAME ...] > tables.md"""

import argparse
import os
import subprocess
import sys

NAMES = (
    "likelihoods",
    "planning",
    "copulas",
    "mixtures",
    "own_models",
    "rectangles",
    "regression",
    "groups",
    "ranks",
    "relations",
    "missing",
    "selection",
    "scale",
    "stock",
)
PLATFORMS = {"cpu": "cpu", "gpu": "cuda,cpu", "tpu": "tpu,cpu"}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(NAMES)}")
    parser.add_argument("--device", choices=list(PLATFORMS), default="cpu", help="default: cpu")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in NAMES]:
        parser.error(f"{unknown[0]!r} is unknown. Choose from {', '.join(NAMES)}")
    env = {**os.environ, "JAX_PLATFORMS": PLATFORMS[args.device], "COPULALIK_CACHE": "off"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)  # some tables include compilation
    env["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # others start processes that share the GPU

    probe = f"import jax; jax.devices({args.device!r})"
    if subprocess.run([sys.executable, "-c", probe], env=env, capture_output=True).returncode:
        parser.error(f"JAX finds no {args.device}. For NVIDIA's, pip install 'jax[cuda12]'")
    failed = []
    for name in args.names or NAMES:
        print(f"\n## python -m benchmarks {name} --device {args.device}\n", flush=True)
        # Each has its own process, so that none inherits compiled code or memory.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=env).returncode:
            failed.append(name)
    if failed:
        print(f"\nIncomplete: {', '.join(failed)}.")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
