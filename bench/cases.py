"""The problems that are measured."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from bench import field as field_problems
from bench import yardstick as grid_problems


@dataclass(frozen=True)
class Case:
    """
    Attributes:
        function: A function of the yardstick or of the field problems, or the path of a problem file.
        peers: What is timed beside qlbig: "pymor", "scipy" or both.
        slow: For `bench.adi`: whether the case runs only when it is asked for by name.
    """

    function: str | Path
    arguments: tuple[int, ...] = ()
    keywords: dict[str, float] = field(default_factory=dict)
    peers: tuple[str, ...] = ("pymor",)
    max_memory: str | None = None
    slow: bool = False

    @property
    def name(self) -> str:
        if isinstance(self.function, Path):
            return str(self.function)
        if self.function == "rail":
            return f"rail_{self.arguments[0]}"
        arguments = [*map(str, self.arguments), *(f"{key}={value:g}" for key, value in self.keywords.items())]
        return f"{self.function}({','.join(arguments)})" + (f"/{self.max_memory}" if self.max_memory else "")

    @property
    def family(self) -> str:
        """The cases of one family differ only in their size."""
        if isinstance(self.function, Path):
            return "your problems"
        return ", ".join(
            [self.function, *["3-D"] * (self.arguments[1:] == (3,)), *self.keywords, *filter(None, [self.max_memory])]
        )

    @property
    def orderings(self) -> tuple[str, ...]:
        """SuperLU's orderings that are tried for pyMOR. On an irregular mesh MMD_AT_PLUS_A takes minutes, and loses."""
        on_mesh = self.function in ("mesh_heat", "mesh_flow", "elasticity", "vibration")
        return ("COLAMD",) if on_mesh else ("MMD_AT_PLUS_A", "COLAMD")

    @property
    def needs_shared(self) -> bool:
        return self.function == "rail"

    def problem(self) -> grid_problems.Problem:
        """Of a named case."""
        if self.function == "rail":
            return grid_problems.rail(rail_file(*self.arguments))
        source = grid_problems if self.function in ("heat", "convection") else field_problems
        return getattr(source, self.function)(*self.arguments, **self.keywords)


# The table of docs/benchmarks.md. A family's sizes rise, so that a larger one can spare pyMOR a hopeless run.
DEFAULT = [
    *(Case("heat", (points,), peers=("pymor", "scipy")) for points in (20, 44)),
    *(Case("heat", (points,)) for points in (316, 1000)),
    *(Case("heat", (points, 3)) for points in (16, 30, 60, 100)),
    *(Case("convection", (points,)) for points in (20, 250)),
    Case("mesh_heat", (400,)),
    Case("mesh_heat", (60, 3)),
    *(Case("mesh_flow", (points,)) for points in (20, 250)),
    Case("elasticity", (45,)),
    Case("vibration", (80,)),
    Case("vibration", (40,), {"damping": 0.005}),
    *(Case("network", (nodes,)) for nodes in (100_000, 1_000_000)),
    *(Case("many_inputs", (points,)) for points in (30, 200)),
    Case("many_inputs", (200,), {"inputs": 100}),
    Case("rail", (20209,)),
]
FULL = [
    *DEFAULT,
    *(Case("heat", (points,)) for points in (32, 100, 500)),
    Case("heat", (1000,), peers=(), max_memory="1.5GB"),
    Case("heat", (2000,), slow=True),
    Case("convection", (100,)),
    Case("mesh_heat", (36, 3), {"contrast": 1e4}),
    Case("elasticity", (22,), {"poisson": 0.49}),
    Case("elasticity", (30,)),
    Case("rail", (5177,)),
]
QUICK = [
    Case("heat", (16,), peers=("pymor", "scipy")),
    Case("heat", (12, 3), peers=()),
    Case("convection", (40,), peers=()),
    Case("rail", (1357,), peers=()),
    Case("elasticity", (8,), {"poisson": 0.45}, peers=()),
    Case("network", (5000,), peers=()),
]


def shared_folder() -> Path | None:
    """The folder with other people's models, which docs/benchmarks.md lists."""
    folder = os.environ.get("QLBIG_SHARED")
    return Path(folder).resolve() if folder and Path(folder).is_dir() else None


def rail_file(size: int) -> Path:
    return shared_folder() / "benchmarks" / "rail" / f"rail_{size}.mat"
