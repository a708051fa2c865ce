"""Headers as survey software writes them must give the CRS and the unit that they mean."""

import struct

import pytest
from points_support import laspy, scanned_forest, subset, write_cloud
from support import EPSG, reference

from crownwise.core.io.points.rewriting import rewrite_survey
from crownwise.core.io.points.survey import open_survey
from crownwise.core.runtime.errors import CrownwiseError

FLAT = reference(EPSG).ExportToWkt()
UNCODED = FLAT[: FLAT.rindex(",AUTHORITY")]
FEET = 'VERT_CS["h",VERT_DATUM["d",2005],UNIT["foot",0.3048],AXIS["Up",UP]]'
ELLIPSOID = 'VERT_CS["Ellipsoid",VERT_DATUM["Ellipsoid",2002],UNIT["metre",1],AXIS["ellipsoidal height",UP]]'
KEYS = laspy.VLR("LASF_Projection", 34735, "", struct.pack("<8H", 1, 1, 0, 1, 3072, 0, 1, EPSG))


def three_d():
    crs = reference(EPSG)
    crs.PromoteTo3D(None)
    return crs.ExportToWkt(["FORMAT=WKT2"])


def written(path, wkt, *records):
    wkt = laspy.vlrs.known.WktCoordinateSystemVlr(wkt)
    return write_cloud(path, **scanned_forest(10)[0], crs=None, records=[wkt, *records])


@pytest.mark.parametrize(
    ("wkt", "unit"),
    [
        (UNCODED + ',AXIS["Height",UP],AUTHORITY["EPSG","0"]]', 1),
        (f'COMPD_CS["c",{FLAT},{ELLIPSOID}]', 1),
        (three_d(), 1),
        (f"{FLAT[:-1]},{FEET}]", 0.3048),
        (f'COMPD_CS["c",{FLAT}],{FEET}]', 0.3048),
        (f'COMPD_CS["c",{FLAT},{FEET}', 0.3048),
    ],
    ids=["code 0", "ellipsoid", "three axes", "nested", "closed early", "never closed"],
)
def test_odd_wkt(tmp_path, job, wkt, unit):
    survey = open_survey(written(tmp_path / "a.las", wkt), job)
    assert reference(survey.frame.crs).IsSame(reference(EPSG))
    assert survey.files[0].z_unit == unit
    assert not job.warnings


def test_the_keys_count_where_the_header_says_so(tmp_path, job):
    survey = open_survey(written(tmp_path / "a.las", reference(2263).ExportToWkt(), KEYS), job)
    assert reference(survey.frame.crs).IsSame(reference(EPSG))


def test_a_copy_of_a_file_counts_once(tmp_path, job):
    cloud = scanned_forest(10)[0]
    for name in ("a.las", "a.laz"):
        write_cloud(tmp_path / name, **cloud)
    assert open_survey(tmp_path, job).count == len(cloud["x"])
    assert "a.laz" in job.repairs[0]


def test_a_count_that_the_file_cannot_hold(tmp_path, job):
    path = write_cloud(tmp_path / "a.laz", **scanned_forest(10)[0], point_format=1)
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, 107, 4_000_000_000)
    path.write_bytes(data)
    with pytest.raises(CrownwiseError, match="damaged"):
        open_survey(path, job)


def test_bounds_that_hold_only_the_first_points(tmp_path, job):
    cloud = scanned_forest(20)[0]
    path = write_cloud(tmp_path / "a.laz", **subset(cloud, cloud["x"].argsort()))
    data = bytearray(path.read_bytes())
    struct.pack_into("<d", data, 179, cloud["x"].min() + 5)
    path.write_bytes(data)
    assert open_survey(path, job).bounds[2] == pytest.approx(cloud["x"].max(), abs=0.01)


@pytest.mark.parametrize("as_keys", [False, True])
def test_a_moved_copy_keeps_its_unit_but_not_its_datum(tmp_path, job, as_keys):
    keys = struct.pack("<12H", 1, 1, 0, 2, 3072, 0, 1, EPSG, 4096, 0, 1, 6360)
    wkt = reference(f"EPSG:{EPSG}+6360").ExportToWkt().encode()
    record = laspy.VLR("LASF_Projection", *((34735, "", keys) if as_keys else (2112, "", wkt)))
    survey = open_survey(
        write_cloud(tmp_path / "a.las", **scanned_forest(10)[0], crs=None, records=[record]), job
    )
    (path,) = rewrite_survey(survey, tmp_path / "out", lambda chunk: {}, job, keeps_datum=False)
    assert open_survey(path, job).files[0].z_unit == 1200 / 3937
    declared = laspy.read(path).header.vlrs[0].record_data_bytes()
    assert b"NAVD" not in declared
    assert struct.pack("<H", 6360) not in declared


def test_a_copy_points_to_no_waveforms(tmp_path, job):
    source = write_cloud(tmp_path / "a.las", **scanned_forest(10)[0], point_format=9, wavepacket_index=1)
    (path,) = rewrite_survey(open_survey(source, job), tmp_path / "out", lambda chunk: {}, job)
    assert not laspy.read(path).wavepacket_index.any()
