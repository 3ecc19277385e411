"""Draws the random problems of differential.py, as plain data that neither solver has shaped.

To add a feature, give it a field here, draw it from a stream of its own so that the other draws
of each seed stay as they are, and pose it in differential_posed.py and differential_reference.py.
"""

import itertools
import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

SIDES = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
STEFAN_BOLTZMANN = 5.670374419e-8


class Layout(NamedTuple):
    """What decides the forms. Each new form must be compiled, so these come from a short list."""

    outer: str
    """The outer data: "uniform", "tensor", "varying", or "sampled" by a NumPy callable."""
    inner: str
    side_loads: tuple = ()
    body_load: str | None = None
    extra: bool = False
    """Whether there is a reaction, or in elasticity a thermal strain."""


LAYOUTS = {
    "diffusion": [
        Layout("uniform", "uniform"),
        Layout("uniform", "uniform", ("flux",), "convection"),
        Layout("uniform", "tensor", ("convection",), extra=True),
        Layout("tensor", "uniform", ("flux", "convection"), "flux"),
        Layout("tensor", "tensor"),
        Layout("varying", "varying", ("convection",), "flux", extra=True),
        Layout("sampled", "sampled", ("flux",)),
    ],
    "elasticity": [
        Layout("uniform", "uniform"),
        Layout("uniform", "uniform", ("traction",), "pressure"),
        Layout("uniform", "uniform", ("pressure",), extra=True),
        Layout("varying", "varying", ("traction",), "traction", extra=True),
    ],
}


@dataclass(frozen=True)
class Shape:
    """A part of a body, in the unit of the box's length. Where parts overlap, the later wins."""

    kind: str
    """A "block", a "round" disk, ellipse or ball, a "wedge" in 2D or a "cylinder" in 3D."""
    centre: np.ndarray
    half: np.ndarray
    turn: np.ndarray
    """A rotation vector."""
    tag: int = 1

    @property
    def axes(self):
        """The shape's own axes, as columns."""
        dim = len(self.centre)
        return Rotation.from_rotvec(self.turn).as_matrix()[:dim, :dim]

    @property
    def reach(self):
        """Half the sides of a bounding box."""
        if self.kind == "round":
            return np.linalg.norm(self.axes * self.half, axis=1)
        return np.abs(self.axes) @ self.half


@dataclass(frozen=True)
class Datum:
    """The function offset + value (1 + slope · (x - middle))², about the middle of the box."""

    value: np.ndarray | float
    slope: np.ndarray
    offset: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Material:
    modulus: Datum
    """The conductivity or Young's modulus; zero in a hole."""
    source: Datum
    extra: Datum
    """The reaction, or the thermal strain."""
    poisson: float
    resistance: float
    """Of the contact with the outer material."""

    @property
    def hole(self):
        return not np.any(self.modulus.value)


@dataclass(frozen=True)
class Condition:
    kind: str
    """One of "fixed", "flux", "convection", "radiation", "traction" and "pressure"."""
    value: Datum
    """Of convection and radiation, the ambient value."""
    transfer: float = 0.0
    """Of radiation, the emissivity."""
    held: tuple = (True,)
    """The components that are fixed."""


@dataclass(frozen=True)
class Problem:
    """All that the true solution depends on."""

    physics: str
    layout: Layout
    extent: np.ndarray
    """The sides of the box, in the unit of its length."""
    length: float
    origin: np.ndarray
    shapes: list[Shape]
    materials: dict[int, Material]
    """By tag; 0 is the outer material."""
    conditions: dict[str, Condition]
    """By side, "body", or "body." and a tag."""
    plane_stress: bool

    @property
    def dim(self):
        return len(self.extent)

    @property
    def middle(self):
        return self.placed(self.extent / 2)

    @property
    def reaches_wall(self):
        return any(_wall_gap(shape, self.extent) < 1e-9 for shape in self.shapes)

    def placed(self, points):
        """From the unit of the box's length to the problem's own coordinates."""
        return self.origin + self.length * points


@dataclass(frozen=True)
class Discretisation:
    """How the library is asked to solve it."""

    method: str
    degree: int
    background: str
    """Its cells: "boxes", "graded" boxes, "simplices" in a grid, or "unstructured" ones."""
    cells: np.ndarray
    body_size: float
    """The body's cell size over the background's."""
    body_simplex: bool
    body_order: int
    apart: bool = False
    """Whether each of the body's materials is meshed by itself, so that they share no nodes."""
    facet_halvings: int = 0
    """How often the longest facets that a curved surface may have are halved."""


def stream_of(dim, seed, name):
    return np.random.default_rng([dim, seed, zlib.crc32(name.encode())])


def draw(dim, seed, layouts=LAYOUTS):
    """The problem of a seed, and its discretisation. `layouts` may hold one physics alone."""
    stream = partial(stream_of, dim, seed)
    rng = stream("frame")
    physics = "diffusion" if rng.random() < 0.55 else "elasticity"
    physics = physics if physics in layouts else next(iter(layouts))
    layout = pick(rng, layouts[physics])
    extent = rng.permutation([1, *rng.uniform(0.6 if dim == 2 else 0.8, 1, dim - 1)])
    length = spread(rng, 1e-3, 1e2)
    origin = length * rng.uniform(-3, 3, dim) * (rng.random() < 0.7)
    plane_stress = physics == "elasticity" and dim == 2 and rng.random() < 0.4

    choice = _discretisation(stream("discretisation"), physics, extent)
    bodies = _bodies(stream("bodies"), extent, extent / choice.cells)
    if choice.method == "sharp":
        bodies = [_thinner(stream("films"), body) for body in bodies]
        choice = replace(choice, apart=stream("contact").random() < 0.5)
    shapes = [shape for body in bodies for shape in body]
    if not any(shape.kind in ("round", "cylinder") for shape in shapes):
        choice = replace(choice, body_order=1)

    data = Data(stream("units"), physics, layout, dim, length)
    materials = data.materials(stream("materials"), bodies, choice.method)
    conditions = data.conditions(stream("conditions"), bodies, materials, extent)
    frame = physics, layout, extent, length, origin
    return Problem(*frame, shapes, materials, conditions, plane_stress), choice


def pick(rng, options, weights=None):
    return options[rng.choice(len(options), p=weights and np.divide(weights, sum(weights)))]


def spread(rng, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _discretisation(rng, physics, extent):
    dim = len(extent)
    method = "dlm" if rng.random() < 0.08 else "sharp"
    degree = 1 if method == "dlm" else pick(rng, [1, 2])
    fewest, most = {(2, 1): (14, 48), (2, 2): (10, 30), (3, 1): (9, 15), (3, 2): (6, 9)}[
        dim, degree
    ]
    if dim == 3 and physics == "elasticity":
        most -= 2
    cells = np.ceil(extent * rng.integers(fewest, most + 1)).astype(int)
    background = pick(rng, ["boxes", "graded", "simplices", "unstructured"], [5, 1, 3, 1])
    order = 2 if method == "sharp" and rng.random() < (0.8 if degree == 2 else 0.25) else 1
    body_size = spread(rng, 0.4, 1.6) if dim == 2 else spread(rng, 0.7, 1.5)
    return Discretisation(method, degree, background, cells, body_size, rng.random() < 0.6, order)


def _wall_gap(shape, extent):
    return min((shape.centre - shape.reach).min(), (extent - shape.centre - shape.reach).min())


def _bodies(rng, extent, spacing):
    """One to three bodies that lie apart, each a list of shapes."""
    bodies, wanted = [], pick(rng, [1, 2, 3], [6, 3, 1])
    for _ in range(30):
        first_tag = 1 + max((shape.tag for body in bodies for shape in body), default=0)
        body = _body(rng, extent, spacing, first_tag)
        others = [shape for other in bodies for shape in other]
        if all(
            (np.abs(one.centre - other.centre) - one.reach - other.reach).max() > 0.01
            for one, other in itertools.product(body, others)
        ):
            bodies.append(body)
        if len(bodies) == wanted:
            break
    return bodies


def _thinner(rng, body):
    """Half of the plates in 2D become films, up to a hundred times thinner."""
    shape = body[0]
    is_plate = len(body) == 1 and shape.kind == "block" and shape.half.min() < 0.03
    if len(shape.half) == 3 or not is_plate or rng.random() < 0.5:
        return body
    factors = np.where(shape.half == shape.half.min(), spread(rng, 0.01, 0.3), 1)
    return [replace(shape, half=factors * shape.half)]


def _body(rng, extent, spacing, tag):
    dim = len(extent)
    kinds = ["round", "block", "wedge" if dim == 2 else "cylinder", "layer", "thin"]
    kind = pick(rng, [*kinds, "coated", "joined"], [5, 4, 2, 2, 2, 2, 2])
    half = rng.uniform(0.07, 0.24, 2) if dim == 2 else rng.uniform(0.15, 0.27, 3)
    turn = np.array([0, 0, rng.uniform(0, 2 * np.pi)]) if dim == 2 else rng.normal(size=3)
    if kind == "layer" or (kind != "round" and rng.random() < 0.45):
        turn = np.zeros(3)
    if kind in ("round", "coated") and (dim == 3 or rng.random() < 0.6):
        half[:], turn = half[0], np.zeros(3)
    if kind == "cylinder":
        half[1] = half[0]
    if kind == "thin":
        # A plate, or in 3D also a rod.
        half[rng.permutation(dim)[: rng.integers(1, dim)]] = spread(rng, 0.004 * (dim - 1), 0.03)
    if kind == "layer":
        across = rng.integers(dim)
        half = np.where(np.arange(dim) == across, spread(rng, 0.01, 0.2), 2.0)

    outline = {"layer": "block", "thin": "block", "joined": "block", "coated": "round"}
    shape = Shape(outline.get(kind, kind), np.zeros(dim), half, turn, tag)
    room = np.maximum(extent / 2 - shape.reach - 0.005, 0)
    centre = extent / 2 + room * rng.uniform(-1, 1, dim)
    if rng.random() < 0.35:
        # Into a wall, an edge or a corner.
        for axis in rng.permutation(dim)[: pick(rng, [1, 2, dim], [6, 2, 1])]:
            depth = pick(rng, [0, rng.uniform(-0.3, 0.7)]) * min(shape.reach[axis], 0.2)
            centre[axis] = pick(rng, [depth, extent[axis] - depth])
    if shape.kind == "block" and kind != "thin" and not turn.any() and rng.random() < 0.4:
        # Faces on the planes of a uniform grid.
        lower = np.floor((centre - half) / spacing) * spacing
        upper = np.ceil((centre + half) / spacing) * spacing
        centre, half = (lower + upper) / 2, (upper - lower) / 2
    shape = replace(shape, centre=centre, half=half)

    if kind == "coated":
        return [shape, replace(shape, half=half * rng.uniform(0.4, 0.85), tag=tag + 1)]
    if kind == "joined":
        # An L, of one material or two.
        arms = [np.where(np.arange(dim) == axis, rng.uniform(0.35, 0.65), 1) for axis in (0, 1)]
        return [
            replace(shape, centre=centre - shape.axes @ (half - half * arm), half=half * arm, tag=t)
            for arm, t in zip(arms, (tag, tag + rng.integers(2)), strict=True)
        ]
    return [shape]


class Data:
    """Draws materials and conditions whose effects are of one order, in random units."""

    def __init__(self, rng, physics, layout, dim, length):
        self.elastic, self.layout = physics == "elasticity", layout
        self.dim, self.length = dim, length
        self.shape = (dim,) if self.elastic else ()
        self.modulus = spread(rng, 1e-2, 1e11 if self.elastic else 1e3)
        self.size = length * spread(rng, 1e-5, 1e-2) if self.elastic else spread(rng, 1e-2, 1e2)
        shifted = rng.random() < 0.25
        self.offset = shifted * self.size * spread(rng, 3, 3e3) * rng.normal(size=self.shape)
        if "radiation" in (*layout.side_loads, layout.body_load):
            # In kelvin, and with a conductivity that neither outweighs radiation nor yields to it.
            self.offset = rng.uniform(300, 1500)
            self.size = self.offset * spread(rng, 0.02, 0.1)
            self.modulus = 4 * STEFAN_BOLTZMANN * self.offset**3 * length / spread(rng, 0.5, 20)
        self.flux = self.modulus * self.size / length

    def datum(self, rng, value, varies=False, offset=0.0):
        slope = varies * rng.uniform(-1.4, 1.4, self.dim) / (self.dim * self.length)
        return Datum(value, slope, offset)

    def materials(self, rng, bodies, method):
        kinds, weights = ["stiff", "mild", "soft", "hole"], [4, 2, 2, 3 * (method == "sharp")]
        ranges = {"stiff": (10, 1e7), "mild": (0.1, 10), "soft": (1e-6, 0.1)}
        resisting = method == "sharp" and rng.random() < 0.25
        materials = {0: self.material(rng, self.layout.outer, 1.0, False)}
        for body in bodies:
            for shape in body:
                kind = pick(rng, kinds, weights)
                if kind == "hole" and shape is not body[-1]:
                    # Nothing would hold the core.
                    kind = "soft"
                ratio = 0.0 if kind == "hole" else spread(rng, *ranges[kind])
                materials[shape.tag] = self.material(rng, self.layout.inner, ratio, resisting)
        return materials

    def material(self, rng, kind, ratio, resisting):
        varies, modulus = kind in ("varying", "sampled"), ratio * self.modulus
        if kind == "tensor":
            axes = np.linalg.qr(rng.normal(size=(self.dim, self.dim)))[0]
            tensor = (axes * [spread(rng, 0.15, 7) for _ in range(self.dim)]) @ axes.T
            modulus = modulus * (tensor + tensor.T) / 2
        # A source of full strength in a very soft part would outweigh all else, so it is rare.
        strength = pick(rng, [0, min(ratio, 1), 1], [4, 4, 1]) if ratio != 1 else 1
        source = strength * 5 * self.flux / self.length * rng.normal(size=self.shape)
        if self.elastic:
            extra = self.size / self.length * rng.normal()
        else:
            extra = pick(rng, [0, min(ratio, 1), 1]) * spread(rng, 0.1, 300)
            extra *= self.modulus / self.length**2
            # With this, the offset only shifts the solution.
            source = source + self.layout.extra * extra * self.offset
        return Material(
            self.datum(rng, modulus, varies),
            self.datum(rng, source, varies),
            self.datum(rng, extra * self.layout.extra, varies),
            poisson=pick(rng, [rng.uniform(0, 0.45), 0.5 - spread(rng, 1e-3, 0.05)], [9, 1]),
            resistance=resisting * spread(rng, 1e-3, 10) * self.length / self.modulus,
        )

    def conditions(self, rng, bodies, materials, extent):
        sides = [str(side) for side in rng.permutation(SIDES[: 2 * self.dim])]
        loaded = sorted(sides.pop() for _ in self.layout.side_loads)
        conditions = {
            side: self.load(rng, kind)
            for side, kind in zip(loaded, self.layout.side_loads, strict=True)
        }
        fewest = 0 if {"convection", "radiation"} & set(self.layout.side_loads) else 1
        held = sides[: rng.integers(fewest, len(sides) + 1)]

        # Where held surfaces meet they take one function, since a jump has no finite flux.
        common = self.value(rng, varies=True)
        meeting = len({side[0] for side in held}) > 1
        holes = [b for b in bodies if all(materials[shape.tag].hole for shape in b)]
        if holes and rng.random() < 0.4:
            anchored = any(_wall_gap(shape, extent) < 1e-9 for shape in holes[0])
            meeting |= anchored
            value = common if anchored else self.value(rng)
            whole = len(bodies) == 1 and rng.random() < 0.7
            for name in ["body"] if whole else [f"body.{shape.tag}" for shape in holes[0]]:
                conditions[name] = Condition("fixed", value, held=self.all_components)
        elif self.layout.body_load:
            # The library takes no load on a hole that borders on a solid part.
            plain = [b for b in bodies if len({materials[shape.tag].hole for shape in b}) == 1]
            if len(plain) == len(bodies) and rng.random() < 0.6:
                conditions["body"] = self.load(rng, self.layout.body_load)
            elif plain:
                conditions[f"body.{plain[0][0].tag}"] = self.load(rng, self.layout.body_load)

        for side in held:
            components = self.all_components
            if self.elastic and side != held[0] and rng.random() < 0.5:
                components = tuple(axis == side[0] for axis in "xyz"[: self.dim])
            value = common if meeting else self.value(rng)
            conditions[side] = Condition("fixed", value, held=components)
        return conditions

    @property
    def all_components(self):
        return (True,) * (self.dim if self.elastic else 1)

    def value(self, rng, varies=False):
        return self.datum(rng, self.size * rng.normal(size=self.shape), varies, self.offset)

    def load(self, rng, kind):
        if kind == "radiation":
            return Condition(kind, self.value(rng), rng.uniform(0.1, 1))
        if kind == "convection":
            transfer = spread(rng, 0.1, pick(rng, [1e2, 1e8], [3, 1]))
            return Condition(kind, self.value(rng), transfer * self.modulus / self.length)
        value = self.flux * rng.normal(size=self.shape if kind == "traction" else ())
        return Condition(kind, self.datum(rng, value, self.layout.outer == "varying"))
