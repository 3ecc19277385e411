"""Problems drawn from a seed, and the same problems seen in other axes and units.

A `Case` holds plain numbers in its own axes, in a box from the origin to about (1, 1, 1). A `View`
turns it into meshes and arguments, and `solved` turns the results back, so any two views of a case
must give the same `Answer`.

To add a feature, give `Case` a field, draw it in `draw`, and pass it on in `_arguments` in the
view's units. A new kind of body is a function in `SHAPES`. Pass data as numbers or as NumPy
callables, so that all cases share a few compiled forms.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import fdal_dolfinx as fdal


class Kind(NamedTuple):
    """What decides the forms. The seed picks it, so that a few seeds visit all."""

    dim: int
    degree: int
    cells: str
    elastic: bool

    @property
    def periodic(self):
        return self.cells == "periodic"

    def __str__(self):
        physics = "elasticity" if self.elastic else "diffusion"
        return f"{self.dim}D-degree{self.degree}-{self.cells}-{physics}"


KINDS = [
    Kind(*kind)
    for kind in itertools.product((2, 3), (1, 2), ("boxes", "simplices", "periodic"), (False, True))
]


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


@dataclass(frozen=True)
class Block:
    """A box, which may be bent, and then turned about its centre."""

    lower: np.ndarray
    upper: np.ndarray
    cells: np.ndarray
    simplex: bool
    turn: np.ndarray | None = None
    bend: float = 0.0
    order = 1

    def mesh(self, comm, size):
        mesh = fdal.box_mesh(comm, self.lower, self.upper, self.cells, simplex=self.simplex)
        x, centre = mesh.geometry.x[:, : len(size)], (self.lower + self.upper) / 2
        # The walls stay where they are, and opposite walls bend alike.
        phase = np.pi * x / size
        x += self.bend * np.sin(phase) * np.cos(2 * np.roll(phase, 1, axis=1) + 1)
        if self.turn is not None:
            x[:] = centre + (x - centre) @ self.turn.T
        return mesh

    @property
    def flat(self):
        """Whether all facets are planes."""
        return self.simplex or not self.bend or len(self.lower) == 2


@dataclass(frozen=True)
class Balls:
    """Disks or balls."""

    centres: np.ndarray
    radius: float
    simplex: bool
    order: int
    refinements: int = 1

    def mesh(self, comm, size):
        make = fdal.disk_mesh if len(size) == 2 else fdal.ball_mesh
        options = {"simplex": self.simplex, "order": self.order}
        return make(comm, self.centres, self.radius, self.refinements, **options)

    @property
    def flat(self):
        return self.order == 1 and (self.simplex or self.centres.shape[1] == 2)


@dataclass(frozen=True)
class Packing:
    """Balls as a shape. They overlap, touch and stick out, and their tags share one material."""

    centres: np.ndarray
    radii: np.ndarray
    tags: np.ndarray
    order, flat = 1, True

    def shape(self, case, view):
        centres = view.place(self.centres + view.periods * case.size)
        return fdal.Balls(centres, view.length * self.radii, self.tags)


@dataclass(frozen=True)
class Waves:
    """Where a sum of periodic waves is below a level."""

    numbers: np.ndarray
    phases: np.ndarray
    level: float
    order, flat = 1, True

    def shape(self, case, view):
        def formula(x):
            x = view.unplace(x[: case.kind.dim].T) / case.size
            return np.sin(2 * np.pi * x @ self.numbers.T + self.phases).sum(axis=1) - self.level

        return fdal.Implicit(formula)


@dataclass(frozen=True)
class Slab(Block):
    """A layer as two half-spaces, of which the second has the outer material again."""

    def shape(self, case, view):
        axis = across(self, case.planes)

        def beyond(start):
            return lambda x: start - view.unplace(x[: case.kind.dim].T)[:, axis]

        ends = {"layer": self.lower[axis], "beyond": self.upper[axis]}
        return [fdal.Implicit(beyond(start), tag) for tag, start in ends.items()]


@dataclass(frozen=True)
class Polynomial:
    """A field of degree 2 at most. Points are (point, axis), and values (point, component)."""

    constant: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def values(self, x):
        return self.constant + x @ self.slope.T + np.einsum("cab,pa,pb->pc", self.curvature, x, x)

    def gradients(self, x):
        return self.slope + 2 * np.einsum("cab,pb->pca", self.curvature, x)


class Side(NamedTuple):
    axis: int
    upper: bool

    @property
    def name(self):
        return "xyz"[self.axis] + ("max" if self.upper else "min")


@dataclass(frozen=True)
class Case:
    """One problem. Its conditions and its outer source are those that `field` satisfies."""

    seed: int
    kind: Kind
    planes: list[np.ndarray]
    """The background's grid lines along each axis."""
    body: Block | Balls | Packing | Waves
    moduli: np.ndarray
    """The outer material: β, or μ and λ."""
    moduli2: np.ndarray
    """The body's; zeros make a hole."""
    resistance: float | None
    field: Polynomial
    source2: float
    """The body's source over the outer one."""
    sides: dict[Side, str]
    """Each is "fixed", "roller", "load" or "convection"; the others are free."""
    wall: str | None
    """On the body's surface: "fixed", or a uniform "load"."""

    @property
    def size(self):
        return np.array([along[-1] for along in self.planes])

    @property
    def hole(self):
        return not self.moduli2.any()

    @property
    def points(self):
        """Where results are read: anywhere, and close to every wall, edge and corner."""
        rng, dim = np.random.default_rng(0), self.kind.dim
        # Margins that vary keep the points off the cells' diagonals, where fluxes jump.
        margins = rng.uniform(0.002, 0.02, (300, dim))
        return np.clip(rng.uniform(-0.2, 1.2, (300, dim)), margins, 1 - margins) * self.size

    def law(self, moduli):
        """The tensor that takes a gradient to a flux or a stress, each as (component, axis)."""
        eye = np.eye(self.kind.dim)
        if not self.kind.elastic:
            return moduli[0] * eye[None, :, None, :]
        shear = np.einsum("ce,ab->caeb", eye, eye) + np.einsum("cb,ae->caeb", eye, eye)
        return moduli[0] * shear + moduli[1] * np.einsum("ca,eb->caeb", eye, eye)

    def fluxes(self, x):
        """β∇u or the stress of `field` in the outer material."""
        return np.einsum("caeb,peb->pca", self.law(self.moduli), self.field.gradients(x))


def draw(seed, shape=None):
    """The case of a seed; `shape` takes the place of a random one of `SHAPES`."""
    kind, rng = kind_of(seed), np.random.default_rng(seed)
    planes = [_grid_lines(rng, kind) for _ in range(kind.dim)]
    contrast = rng.choice([0, 0, 10 ** rng.uniform(-6, -1), 10 ** rng.uniform(0, 2), 1e6])
    resistance = 10 ** rng.uniform(-3, 0) if contrast and rng.random() < 0.25 else None
    body = (shape or rng.choice(UNMESHED if seed >= FIRST_SHAPE else SHAPES))(rng, kind, planes)
    if isinstance(body, Block) and rng.random() < 0.5:
        body = thinned(rng, body, planes)
    if isinstance(body, Block) and seed >= FIRST_SHAPE:
        body = Slab(**vars(body))

    count, components = 1 + kind.elastic, kind.dim if kind.elastic else 1
    curvature = rng.uniform(-0.5, 0.5, (components, kind.dim, kind.dim))
    slope = rng.uniform(-1, 1, (components, kind.dim))
    return Case(
        seed=seed,
        kind=kind,
        planes=planes,
        body=body,
        moduli=rng.uniform(0.5, 2, count),
        moduli2=contrast * rng.uniform(0.5, 2, count),
        resistance=resistance,
        field=Polynomial(rng.uniform(-1, 1, components), slope, curvature + curvature.mT),
        source2=min(contrast, 1) * rng.uniform(-2, 2),
        sides=_conditions(rng, kind, body, planes),
        wall=rng.choice([None, "load", None if contrast else "fixed"]),
    )


def _grid_lines(rng, kind):
    """Uniform or graded."""
    cells = rng.integers(7, 13) if kind.dim == 2 else rng.integers(4, 6) + (kind.degree == 1)
    steps = np.linspace(0, 1, cells + 1)
    grading = rng.choice([0, 0, rng.uniform(-0.4, 0.4)])
    return rng.uniform(0.8, 1.25) * (steps + grading * steps * (1 - steps))


def _place(rng, along):
    """A coordinate in a wall, on a grid line, just beside one, or anywhere."""
    beside = rng.choice([0, 0, 1e-13, 1e-6, 1e-3]) * rng.choice([-1, 1]) * along[1]
    wall, line = rng.choice(along[[0, -1]]), rng.choice(along[1:-1]) + beside
    return rng.choice([wall, line, rng.uniform(0.02, 0.98) * along[-1]], p=[0.4, 0.3, 0.3])


def _interval(rng, along, whole=True):
    """Two places, a good part of a cell apart."""
    while True:
        ends = np.sort([_place(rng, along), _place(rng, along)])
        spans = ends[0] == 0 and ends[1] == along[-1]
        if np.ptp(ends) > 0.3 * np.diff(along).max() and (whole or not spans):
            return ends


def block(rng, kind, planes):
    """Along the axes. In a periodic cell it may stick out."""
    open_axis = rng.integers(kind.dim)
    ends = np.array([_interval(rng, p, a != open_axis) for a, p in enumerate(planes)])
    if kind.periodic:
        ends += [[rng.choice([0, _place(rng, along)])] for along in planes]
    return Block(*ends.T, rng.integers(1, 5, kind.dim), bool(rng.integers(2)))


def bent_block(rng, kind, planes):
    """Meets the walls at an angle."""
    straight = block(rng, kind._replace(cells="boxes"), planes)
    return replace(straight, cells=straight.cells + 1, bend=rng.uniform(0.01, 0.04))


def turned_block(rng, kind, planes):
    """Its outermost corners may touch the walls or lie on grid lines."""
    half = rng.uniform(0.03, 0.22, kind.dim)
    turn = np.linalg.qr(rng.standard_normal((kind.dim, kind.dim)))[0]
    centre = _centre(rng, kind, planes, np.abs(turn) @ half)
    cells = rng.integers(1, 4, kind.dim)
    return Block(centre - half, centre + half, cells, bool(rng.integers(2)), turn)


def balls(rng, kind, planes):
    """One or two, which may touch walls and grid lines, and nearly touch each other."""
    count = rng.integers(1, 3)
    radius = rng.uniform(0.1, 0.38) if count == 1 else rng.uniform(0.1, 0.17)
    step = rng.standard_normal(kind.dim) * (count - 1)
    step *= radius * (1 + 10 ** rng.uniform(-2, -1)) / (np.linalg.norm(step) or 1)
    centre = _centre(rng, kind, planes, radius + np.abs(step))
    centres = np.array([centre - step, centre + step][:count])
    return Balls(centres, radius, bool(rng.integers(2)), int(rng.integers(1, 3)))


def layer(rng, kind, planes):
    """From wall to wall along all axes but one."""
    ends, axis = np.array([along[[0, -1]] for along in planes]), rng.integers(kind.dim)
    ends[axis] = _interval(rng, planes[axis], whole=False)
    return Block(*ends.T, rng.integers(1, 4, kind.dim), bool(rng.integers(2)))


def thinned(rng, body, planes):
    """A sheet in place of a block, down to 1e-4 of a cell thick. One of its faces stays."""
    axis, lower, upper = across(body, planes), body.lower.copy(), body.upper.copy()
    thickness = 0.3 * np.diff(planes[axis]).max() * 10 ** rng.uniform(-3.5, 0)
    if rng.integers(2):
        lower[axis] = upper[axis] - thickness
    else:
        upper[axis] = lower[axis] + thickness
    if body.turn is not None:
        shift = (body.lower + body.upper - lower - upper) / 2
        lower, upper = lower + shift, upper + shift
    return replace(body, lower=lower, upper=upper)


def packing(rng, kind, planes):
    """A chain, in which each ball overlaps the last, touches it or nearly does."""
    radii = rng.uniform(0.08, 0.25, rng.integers(1, 5))
    steps = rng.standard_normal((len(radii), kind.dim))
    apart = rng.choice([0.6, 0.9, 1, 1.001, 1.3], len(radii)) * (radii + np.roll(radii, 1))
    steps *= (apart / np.linalg.norm(steps, axis=1))[:, None]
    steps[0] = [_place(rng, along) for along in planes]
    steps[0] += rng.integers(-1, 2, kind.dim) * radii[0] * (rng.random() < 0.5)
    steps[0] = np.clip(steps[0], 0, [along[-1] for along in planes])
    return Packing(np.cumsum(steps, axis=0), radii, rng.integers(1, rng.integers(2, 4), len(radii)))


def waves(rng, kind, planes):
    """Blobs or channels that run through the walls."""
    numbers = np.vstack([np.eye(kind.dim), rng.integers(-1, 2, kind.dim)])
    return Waves(numbers, rng.uniform(0, 2 * np.pi, len(numbers)), rng.uniform(-1, -0.3))


SHAPES = [block, block, bent_block, turned_block, balls]
UNMESHED = [packing, packing, waves]
FIRST_SHAPE = 100 * len(KINDS)
"""From this seed on, the body is a shape and has no mesh."""


def _centre(rng, kind, planes, reach):
    """Of a body that reaches so far along each axis, with its centre or an end at a `_place`."""
    centre = np.array([_place(rng, along) for along in planes])
    centre += rng.integers(-1, 2, kind.dim) * reach
    size = np.array([along[-1] for along in planes])
    return centre if kind.periodic else np.clip(centre, reach, size - reach)


def across(body, planes):
    """The axis along which a block is shortest, as a share of the background."""
    return int(np.argmin((body.upper - body.lower) / [along[-1] for along in planes]))


def _conditions(rng, kind, body, planes):
    """Two opposite sides are fixed, so that a hole between them leaves no piece loose."""
    axis = across(body, planes) if isinstance(body, Block) else int(rng.integers(kind.dim))
    others = [Side(a, upper) for a in range(kind.dim) for upper in (False, True) if a != axis]
    loaded, *rest = (others[k] for k in rng.permutation(len(others)))
    sides = {loaded: "load" if kind.elastic else rng.choice(["load", "convection"])}
    sides |= {side: rng.choice(["fixed", "roller"]) for side in rest if rng.random() < 0.4}
    return sides | {Side(axis, False): "fixed", Side(axis, True): "fixed"}


@dataclass(frozen=True)
class View:
    """Other axes and units: a point x stands at length × (axes @ x + origin)."""

    axes: np.ndarray
    """A permutation, with signs."""
    origin: np.ndarray | float = 0.0
    length: float = 1.0
    modulus: float = 1.0
    unit: float = 1.0
    """Of u."""
    offset: np.ndarray | float = 0.0
    """Added to u, in that unit."""
    periods: np.ndarray | int = 0
    """In a periodic cell, the body moves by so many."""

    def place(self, x):
        return self.length * (x @ self.axes.T + self.origin)

    def unplace(self, x):
        return (x / self.length - self.origin) @ self.axes

    def side(self, side):
        axis = int(np.abs(self.axes[:, side.axis]).argmax())
        return Side(axis, side.upper == (self.axes[axis, side.axis] > 0))

    def components(self, kind):
        """Turns the components of u."""
        return self.axes if kind.elastic else np.eye(1)

    @property
    def flux_unit(self):
        return self.modulus * self.unit / self.length


def mirrored(case):
    """The axes permuted, and at least one reversed."""
    rng, dim = np.random.default_rng([case.seed, 1]), case.kind.dim
    signs = rng.permutation([-1, *rng.choice([-1, 1], dim - 1)])
    return View(np.eye(dim)[rng.permutation(dim)] * signs)


def mirrored_in_other_units(case):
    """Also far from the origin, in other units, and with a large constant added to u."""
    rng, dim = np.random.default_rng([case.seed, 2]), case.kind.dim
    return View(
        axes=mirrored(case).axes,
        origin=rng.uniform(-1, 1, dim) * 10 ** rng.uniform(0, 4),
        length=10 ** rng.uniform(-9, 4),
        modulus=10 ** rng.uniform(-9, 12),
        unit=10 ** rng.uniform(-9, 6),
        offset=rng.uniform(-1, 1, len(case.field.constant)) * 10 ** rng.uniform(1, 5),
        periods=rng.integers(-2, 3, dim) * case.kind.periodic,
    )


@dataclass
class Answer:
    """Results in the case's own axes and units. Points in a hole have NaN."""

    values: np.ndarray | None = None
    """At `Case.points`, as (point, component)."""
    fluxes: np.ndarray | None = None
    """β∇u or the stress there, as (point, component, axis)."""
    inflows: dict[str, np.ndarray] | None = None
    """Through each side with a condition."""
    tensor: np.ndarray | None = None
    """Of a periodic cell, in the shape of `Case.law`."""
    estimate: float | None = None


def solved(comm, case, view=None, **options):
    """Solve a case as a user would who has this view of it."""
    kind = case.kind
    view = view or View(np.eye(kind.dim))
    meshes, arguments = _meshes(comm, case, view), _arguments(case, view) | options
    if kind.periodic:
        solve = fdal.effective_stiffness if kind.elastic else fdal.effective_conductivity
        return _cell_answer(case, view, solve(*meshes, **{"estimate_error": False} | arguments))
    with (fdal.elasticity if kind.elastic else fdal.diffusion)(*meshes, **arguments) as problem:
        solution = problem.solve()
    values, fluxes = _at_points(case, view, solution)
    names = {side.name: view.side(side).name for side in case.sides}
    names |= {"body": "body"} if case.wall else {}
    total = view.flux_unit * view.length ** (kind.dim - 1)
    inflows = {
        name: np.ravel(solution.side_flux[seen]) @ view.components(kind) / total
        for name, seen in names.items()
    }
    return Answer(values / view.unit - view.offset, fluxes / view.flux_unit, inflows)


def _meshes(comm, case, view):
    dim, counts = case.kind.dim, [len(along) - 1 for along in case.planes]
    simplex = case.kind.cells == "simplices"
    background = fdal.box_mesh(comm, [0] * dim, counts, counts, simplex=simplex)
    for axis, along in enumerate(case.planes):
        background.geometry.x[:, axis] = along[np.rint(background.geometry.x[:, axis]).astype(int)]
    background.geometry.x[:, :dim] = view.place(background.geometry.x[:, :dim])
    if case.seed >= FIRST_SHAPE:
        return background, case.body.shape(case, view)
    body = case.body.mesh(comm, case.size)
    body.geometry.x[:, :dim] = view.place(body.geometry.x[:, :dim] + view.periods * case.size)
    return background, body


def _arguments(case, view):
    kind, turn = case.kind, view.components(case.kind)
    arguments = {"degree": kind.degree}
    for k, name in enumerate(["mu", "lmbda"] if kind.elastic else ["beta"]):
        arguments[name] = view.modulus * case.moduli[k]
        arguments[name + "2"] = view.modulus * case.moduli2[k]
        if isinstance(case.body, Slab):
            arguments[name + "2"] = {"layer": arguments[name + "2"], "beyond": arguments[name]}
    if case.resistance:
        given = case.resistance * view.length / view.modulus
        by_pair = {"layer": given, ("layer", "beyond"): given}
        arguments["contact_resistance"] = by_pair if isinstance(case.body, Slab) else given
    if kind.periodic:
        return arguments
    source = -2 * np.einsum("caeb,eab->c", case.law(case.moduli), case.field.curvature)
    f = np.squeeze(turn @ source * view.flux_unit / view.length)
    bcs = {view.side(side).name: _condition(case, view, side) for side in case.sides}
    if case.wall == "fixed":
        bcs["body"] = _as_callable(case, view, case.field.values, view.unit, view.offset)
    elif case.wall:
        load = view.flux_unit
        bcs["body"] = fdal.Traction(pressure=load) if kind.elastic else fdal.Flux(load)
    return arguments | {"method": "sharp", "f": f, "f2": case.source2 * f, "bcs": bcs}


def _as_callable(case, view, function, unit, offset=0.0):
    """A function of the case's points, as DOLFINx calls it in this view."""

    def seen(x):
        points = view.unplace(np.asarray(x, float)[: case.kind.dim].T)
        values = unit * view.components(case.kind) @ (function(points) + offset).T
        return values if case.kind.elastic else values[0]

    return seen


def _condition(case, view, side):
    def inflow(x):
        return case.fluxes(x)[:, :, side.axis] * (1 if side.upper else -1)

    def ambient(x):
        return case.field.values(x) + inflow(x) / h

    h, condition = 3.0, case.sides[side]
    if condition == "convection":
        seen = _as_callable(case, view, ambient, view.unit, view.offset)
        return fdal.Convection(h * view.modulus / view.length, seen)
    if condition == "load":
        load = fdal.Traction if case.kind.elastic else fdal.Flux
        return load(_as_callable(case, view, inflow, view.flux_unit))
    fixed = _as_callable(case, view, case.field.values, view.unit, view.offset)
    if condition == "roller" and case.kind.elastic:
        normal = view.side(side).axis
        return [(lambda x: fixed(x)[normal]) if a == normal else None for a in range(case.kind.dim)]
    return fixed


def _at_points(case, view, solution):
    """Values and fluxes in the case's axes, but still in the view's units."""
    x, turn = view.place(case.points), view.components(case.kind)
    fluxes = solution.stress_at(x) if case.kind.elastic else -solution.flux_at(x)[:, None]
    values = solution.at(x).reshape(len(x), -1)
    if case.seed >= FIRST_SHAPE:
        # Between a round hole's tiles and its true wall, the field is only extrapolated.
        beyond = np.isnan(solution.physical.values(x, rims=False).values[:, 0])
        values[beyond] = fluxes[beyond] = np.nan
    return values @ turn, turn.T @ fluxes @ view.axes


def _cell_answer(case, view, result):
    """The tensor, and the fluxes under the mean gradient `case.field.slope`."""
    kind, turn = case.kind, view.components(case.kind)
    # Where each entry of a gradient stands in the tensor, which for strains is Voigt's order.
    if kind.elastic:
        entry = np.array([[0, 2], [2, 1]] if kind.dim == 2 else [[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    else:
        entry = np.arange(kind.dim)[None]
    seen = result.tensor[entry[:, :, None, None], entry] / view.modulus
    tensor = np.einsum("CAEB,Cc,Aa,Ee,Bb->caeb", seen, turn, view.axes, turn, view.axes)
    shares = np.bincount(entry.ravel(), (turn @ case.field.slope @ view.axes.T).ravel())
    fluxes = sum(
        share * _at_points(case, view, solution)[1]
        for share, solution in zip(shares, result.solutions.values(), strict=True)
    )
    return Answer(fluxes=fluxes / view.modulus, tensor=tensor, estimate=result.error_estimate)
