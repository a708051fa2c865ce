"""The parameters by which algorithms take a point cloud, and the survey that they name."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...core.canopy.options import MAX_PIT_PASSES, PitRule
from ...core.clouds.options import GROUND_SOURCES
from ...core.runtime.errors import CrownwiseError
from . import parameters as p

if TYPE_CHECKING:
    from ...core.io.points.survey import Survey
    from .call import Call

POINT_PACKAGES = ("laspy", "lazrs")


def point_file(name: str, label: str, help: str = "", *, advanced: bool = False) -> p.Definition:
    """An optional LAS or LAZ file, or a wildcard for many."""
    pattern = "Point clouds (*.laz *.las *.LAZ *.LAS)"
    return p.file(name, label, pattern, help, optional=True, advanced=advanced)


def point_parameters(*, optional: bool = False, z_unit: bool = True) -> list[p.Definition]:
    """POINTS and FOLDER. QGIS takes both as optional, since either will do."""
    points_help = "A LAS or LAZ file, or a wildcard such as tiles/*.laz. Many files act as one survey."
    folder_help = "Takes every LAS and LAZ file in this folder as one survey."
    return [
        point_file(
            "POINTS",
            "Point cloud (LAS/LAZ)",
            points_help if optional else f"{points_help} Give this or a folder.",
        ),
        p.folder("FOLDER", "Or a folder of point clouds", folder_help, optional=True),
        *([p.z_unit()] if z_unit else []),
    ]


def ground_parameters() -> list[p.Definition]:
    """How the ground is found and the noise removed."""
    ground_help = (
        "auto uses each file's ground class, classifies files that have none, and recognises heights. "
        "classify ignores the files' ground class. heights takes the points as heights above ground."
    )
    noise_help = "Points with fewer than 10 others within 5 m are noise, unless they top a tree."
    return [
        p.choice("GROUND", "Ground", GROUND_SOURCES, "auto", ground_help, advanced=True),
        p.switch("REMOVE_NOISE", "Treat isolated points as noise", True, noise_help, advanced=True),
    ]


def pit_parameters(*, advanced: bool) -> list[p.Definition]:
    depth_help = "A cell is a pit when it is more than this below its neighbours."
    passes_help = "More passes close larger pits, and more true gaps. 0 fills none."
    return [
        p.number(
            "PIT_DEPTH", "Least depth of a pit (m)", PitRule.depth, depth_help, high=100, advanced=advanced
        ),
        p.number(
            "PIT_PASSES",
            "Passes of pit filling",
            PitRule.passes,
            passes_help,
            high=MAX_PIT_PASSES,
            advanced=True,
        ),
    ]


def read_pit_rule(call: Call) -> PitRule:
    return PitRule(call.value("PIT_DEPTH"), call.value("PIT_PASSES"))


def read_survey(call: Call) -> Survey:
    if survey := optional_survey(call):
        return survey
    raise CrownwiseError(
        "No point cloud was given. Give POINTS, a LAS or LAZ file or a wildcard, or a FOLDER."
    )


def optional_survey(call: Call, name: str = "POINTS") -> Survey | None:
    sources = [
        call.value(given) for given in (name, *(["FOLDER"] if name == "POINTS" else [])) if call.given(given)
    ]
    if not sources:
        return None
    from ...core.io.points.survey import open_survey

    survey = open_survey(sources, call.job, call.value("Z_UNIT") or "auto")
    call.protect(survey.paths)
    return survey
