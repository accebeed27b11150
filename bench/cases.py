"""The problems that are measured, and what each is held to."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from bench import field as field_problems
from bench import yardstick as grid_problems

# The commit that the "release" reference is taken from.
RELEASE = "f1260de"


@dataclass(frozen=True)
class Case:
    """
    Attributes:
        function: A function of the yardstick or of the field problems, or the path of a problem file.
        targets: How many times as fast as "release" or "pymor" qlbig aims to be.
        others: References that run only when whole times are asked for.
        memory: The peak, in bytes, that the process aims to stay under.
        growth: The case of a tenth of the size, and how many times its time this one aims to stay under.
        may_stop: Whether a run that stops and says why is an answer too.
        slow: Whether the case itself runs only when whole times are asked for, or by name.
    """

    function: str | Path
    arguments: tuple[int, ...] = ()
    keywords: dict[str, float] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)
    others: tuple[str, ...] = ()
    memory: float | None = None
    max_memory: str | None = None
    growth: tuple[str, float] | None = None
    may_stop: bool = False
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
        """Cases of one family are joined by a line in the plots."""
        if isinstance(self.function, Path):
            return "your problems"
        return ", ".join(
            [self.function, *["3-D"] * (self.arguments[1:] == (3,)), *self.keywords, *filter(None, [self.max_memory])]
        )

    @property
    def in_field(self) -> bool:
        return isinstance(self.function, str) and self.function not in ("heat", "convection", "rail")

    @property
    def needs_shared(self) -> bool:
        return self.function == "rail"

    def problem(self) -> grid_problems.Problem:
        """Of a named case."""
        if self.function == "rail":
            return grid_problems.rail(rail_file(*self.arguments))
        return getattr(field_problems if self.in_field else grid_problems, self.function)(
            *self.arguments, **self.keywords
        )


def yardstick(function: str, *arguments: int, peer: bool = True, **settings: object) -> Case:
    return Case(function, arguments, targets={"release": 1}, others=("pymor",) if peer else (), **settings)


FULL = [
    Case("mesh_heat", (36, 3), {"contrast": 1e4}, {"release": 10}),
    Case("elasticity", (22,), {"poisson": 0.49}, {"release": 10}),
    Case("elasticity", (30,), targets={"release": 8}),
    Case("elasticity", (45,), memory=4e9),
    Case("vibration", (80,), targets={"pymor": 4}),
    Case("vibration", (40,), {"damping": 0.005}, {"pymor": 1}, may_stop=True),
    Case("network", (100_000,), targets={"release": 4}),
    Case("network", (1_000_000,), memory=3e9, growth=("network(100000)", 13)),
    Case("many_inputs", (200,), targets={"pymor": 1.5}),
    Case("mesh_heat", (60, 3), targets={"release": 2}),
    Case("mesh_heat", (400,), targets={"pymor": 20}),
    Case("mesh_flow", (250,), targets={"pymor": 20}),
    *(Case("heat", (points,), targets={"pymor": 1, "release": 1}, others=("scipy",)) for points in (20, 32, 44)),
    yardstick("heat", 100),
    yardstick("heat", 316),
    yardstick("heat", 500),
    yardstick("heat", 1000, memory=1.5e9, growth=("heat(316)", 18)),
    Case("heat", (1000,), memory=1.5e9, max_memory="1.5GB"),
    yardstick("heat", 2000, peer=False, memory=14e9, slow=True),
    yardstick("convection", 100),
    yardstick("convection", 250),
    yardstick("rail", 5177),
    yardstick("rail", 20209),
    yardstick("heat", 30, 3),
    yardstick("heat", 60, 3, peer=False),
    yardstick("heat", 100, 3, peer=False, memory=3e9),
]
QUICK = [
    Case("heat", (16,), others=("pymor", "scipy")),
    Case("heat", (12, 3), others=("release",)),
    Case("convection", (40,)),
    Case("rail", (1357,)),
    Case("elasticity", (8,), {"poisson": 0.45}),
    Case("network", (5000,)),
]


def shared_folder() -> Path | None:
    """The folder with other people's models, which docs/benchmarks.md lists."""
    folder = os.environ.get("QLBIG_SHARED")
    return Path(folder).resolve() if folder and Path(folder).is_dir() else None


def rail_file(size: int) -> Path:
    return shared_folder() / "benchmarks" / "rail" / f"rail_{size}.mat"
