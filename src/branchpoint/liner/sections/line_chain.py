"""A flat or round silencer, from its segments' matrices."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from branchpoint.liner.sections.chain import Chain, Gauge, Part
from branchpoint.liner.sections.discrete_segment import DiscreteSegment
from branchpoint.liner.sections.ends import EndsKind
from branchpoint.liner.sections.interface import DiscreteSilencer, Section, Source
from branchpoint.liner.sections.line_basis import ReducedLine
from branchpoint.liner.sections.line_joints import EndDucts, LineJoints
from branchpoint.liner.sections.line_mesh import LineMesh, in_order
from branchpoint.liner.sections.pencils import Pencil
from branchpoint.liner.sections.rigid_duct import RigidDuct
from branchpoint.liner.sections.sheared import ShearedDuct, ShearedSection
from branchpoint.liner.sections.uniform import UniformSection
from branchpoint.results.loss_views import AxialField


def line_chain(
    segments: Sequence[DiscreteSegment],
    base: DiscreteSegment,
    ends: EndsKind,
    source: Source,
    level: int,
    row: np.ndarray,
) -> DiscreteSilencer:
    """Join the segments. `base` gives the rigid duct, and `row` holds the values at the highest frequency."""
    rigid = LineMesh.of(base).without_liners()
    pencil = base.pencil_of(base.duct.rigid).within(rigid.basis)
    meshes = [rigid if segment.is_rigid else LineMesh.of(segment) for segment in segments]
    own = base.placement.own(row[None])
    wavenumber = float(base.flow.at(base.names, own)[0][0])
    airway = rigid.at(row)
    mean_square = airway.mass() / airway.area

    duct: RigidDuct | ShearedDuct
    if base.duct.is_first_order:
        duct = ShearedDuct(pencil, in_order(airway.unknowns), base.flow, mean_square)
    else:
        duct = RigidDuct(pencil, np.ones((pencil.size, 1)))
    cut_on = (np.pi / np.ptp(airway.ends)) ** 2 + (base.duct.azimuthal_order / airway.ends.max()) ** 2

    def section(segment: DiscreteSegment, mesh: LineMesh) -> Section:
        lined: Pencil = pencil if segment.is_rigid else segment.pencil().within(mesh.basis)
        if isinstance(duct, RigidDuct):
            return UniformSection(lined, segment.flow, cut_on, mesh.airway_size)
        pressures = in_order(mesh.space.unknowns)
        return ShearedSection(lined, duct, pressures[pressures >= mesh.airway_size])

    parts = []
    for segment, mesh in zip(segments, meshes, strict=True):
        jumps = [mesh.selection(each.front) - mesh.selection(each.back) for each in segment.perforates]
        factors = map(segment.gauge_factor, segment.perforates)
        gauges = tuple(Gauge(np.outer(jump, jump), factor) for jump, factor in zip(jumps, factors, strict=True))
        padded = np.pad(mean_square, (0, mesh.space.size - mesh.airway_size))
        parts.append(Part(section(segment, mesh), segment.placement, padded, gauges))
    ducts = EndDucts(rigid, duct, ends, level, row, wavenumber)
    unknowns = sum(mesh.space.size for mesh in meshes)
    chain = Chain(parts, LineJoints(meshes, ducts), source, unknowns, functools.partial(_drawn, meshes, rigid))
    return chain if chain.resistances or isinstance(duct, ShearedDuct) else ReducedLine(chain, meshes, ducts)


def _drawn(
    meshes: Sequence[LineMesh],
    rigid: LineMesh,
    row: np.ndarray,
    field: AxialField,
    slices: Sequence[tuple[int, np.ndarray]],
) -> AxialField:
    """Add the pressures of each slice, on one grid across the silencer. They are NaN where a segment is solid."""
    spaces = [mesh.at(row) for mesh in meshes]
    # Each cell's ends move inwards a little, so that a jump across a sheet keeps both of its values.
    places = [space.places * (1 - 1e-6) + 1e-6 * space.places.mean(axis=1, keepdims=True) for space in spaces]
    across = np.unique(np.concatenate([each.ravel() for each in places]))
    columns = []
    for index, pressures in slices:
        nodal = np.vstack([pressures, np.zeros(pressures.shape[1])])[spaces[index].unknowns.ravel()]
        columns += [np.interp(across, places[index].ravel(), each, np.nan, np.nan) for each in nodal.T]
    edges = rigid.at(row).ends[[0, -1], [0, 1]]
    faces = [float(edge) for side, edge in enumerate(edges) if any(mesh.lining(row, side) for mesh in meshes)]
    return replace(field, across=across, pressures=np.array(columns).T, airway=tuple(faces))
