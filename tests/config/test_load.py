"""An ordinary config is read however it was written, and a bad one is refused by key."""

import re
import subprocess
import sys
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import neus_jax
from neus_jax.config.document import parse_value, with_overrides
from neus_jax.config.load import load_config
from neus_jax.errors import InputError


@pytest.mark.parametrize("example", neus_jax.examples())
def test_every_example_loads_without_warnings(example, tmp_path):
    assert load_config(neus_jax.init(example, tmp_path)).warnings == ()


def test_the_dipeptide_is_converted_to_picoseconds_and_kelvin(peptide):
    config = load_config(peptide)
    dynamics = config.dynamics
    assert (dynamics.timestep, dynamics.friction, dynamics.temperature) == (0.001, 10, 300)
    assert (dynamics.steps_per_frame, config.built_strata.count, config.stop.steps) == (
        100,
        144,
        140_000_000,
    )
    assert config.analysis.options().lag == 0.1


def test_loading_imports_neither_jax_nor_openmm(peptide):
    script = "import sys, neus_jax.config.load as m; m.load_config(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script, peptide], capture_output=True, text=True, check=True
    )
    assert not {"jax", "openmm"} & set(loaded.stdout.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1251", "cp932"])
def test_encodings_and_line_ends_change_nothing(peptide, encoding):
    clean = load_config(peptide).fixed
    text = "# 20° Å поворот угла 二面角\n" + peptide.read_text()
    peptide.write_bytes(text.replace("\n", "\r\n").encode(encoding, errors="ignore"))
    assert load_config(peptide).fixed == clean


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: re.sub(r"phi|psi|omega", lambda m: m[0].lower(), text.upper(), flags=re.I),
        lambda text: text.lower(),
        lambda text: f"```toml\n{text}```\n".replace("langevin", "ｌａｎｇｅｖｉｎ"),
        lambda text: text.replace("{ phi", "{ Phi").replace('"h-bonds"', '"HBonds"'),
        lambda text: re.sub(r'"([^"]*)"', r"“\1”", text).replace("= -", "=\u00a0−"),
        lambda text: text.replace('"C7', "'.\\C7").replace('.pdb"', ".pdb'"),
    ],
)
def test_letter_case_and_typography_change_nothing(peptide, rewrite):
    clean = load_config(peptide).fixed
    peptide.write_text(rewrite(peptide.read_text()), encoding="utf-8")
    assert load_config(peptide).fixed == clean


SPELLINGS = {
    "dynamics.timestep": [
        "1fs",
        "0.001 ps",
        "1 FS",
        "1 femtosecond",
        "1e-15 s",
        "1e-9 µs",
        " 1.0  Femtoseconds ",
    ],
    "dynamics.friction": [
        *(
            "10/ps",
            "10 ps^-1",
            "10 ps-1",
            "10 ps⁻¹",
            "10 ps**-1",
            "10 1/ps",
            "10 per ps",
            "0.01 / fs",
            "10 ps^(-1)",
        ),
        *("10 / picoseconds", "1e13 /s", "10 PS^-1", "10 THz"),
    ],
    "dynamics.temperature": ["300K", "300 k", "300 kelvin", "300 Kelvin", "300 °K", "26.85 °C", "26.85 degC"],
    "basins.A.radius": ["20 deg", "20°", "20 Degrees", "0.3490658503988659 rad", "20", 20.0],
}


@pytest.mark.parametrize("key", SPELLINGS)
def test_ordinary_spellings_of_a_quantity_are_equal(peptide, key):
    clean = load_config(peptide).fixed
    for spelling in SPELLINGS[key]:
        assert load_config(peptide, {key: spelling}).fixed == clean, spelling


@pytest.mark.parametrize(
    ("text", "seconds"), [("90 min", 5400), ("2h", 7200), ("1-02:00:30", 93630), ("01:00:00", 3600)]
)
def test_wall_times(well, text, seconds):
    assert load_config(well, {"stop.wall_time": parse_value(text)}).stop.wall_seconds == seconds


def test_angles_from_0_to_360_mean_the_same(peptide):
    turned = {"basins.A.center.phi": 277, "basins.B.center.psi": 290, "strata.phi.range": [0, 360]}
    config = load_config(peptide, turned)
    centers = [
        {strata.describe(k) for k in range(144)}
        for strata in (config.built_strata, load_config(peptide).built_strata)
    ]
    assert centers[0] == centers[1]
    with pytest.raises(InputError, match="overlap"):
        load_config(peptide, {"basins.B.center": {"phi": 277, "psi": 80}})


def test_angles_that_look_like_radians_get_a_warning(peptide, caplog):
    radians = {"basins.A.center": {"phi": -1.45, "psi": 1.31}, "basins.A.radius": 0.35}
    (warning,) = load_config(peptide, radians).warnings
    assert "basins.A" in warning and "radians" in warning and warning in caplog.text
    assert load_config(peptide, {"basins.A.center": {"phi": 0, "psi": 0}}).warnings == ()


def test_a_cv_may_have_a_hyphen_in_its_name(peptide):
    config = load_config(peptide, {"cvs.end-to-end": {"distance": [0, 18]}, "analysis.grids": ["End-to-end"]})
    assert config.analysis.options().grids == (("end-to-end",),)


def test_a_width_alone_gives_the_count(peptide):
    counts = [
        load_config(peptide, {"strata.*": {"width": width}}).built_strata.count for width in (45, 60, 100)
    ]
    assert counts == [12**2, 9**2, 6**2]


MOLECULE_FAULTS = [
    (
        {"dynamics.temprature": "300 K"},
        "dynamics.temprature: there is no such key; did you mean temperature?",
    ),
    ({"sampling.walker": 3}, "sampling.walker: there is no such key; did you mean walkers?"),
    ({"stratta": {}}, "stratta: there is no such key; did you mean strata?"),
    ({"dynamics.timestep": 1}, 'dynamics.timestep: 1 has no unit; write it with one, like "1 fs"'),
    ({"dynamics.timestep": "1 nm"}, 'dynamics.timestep: "1 nm" is not a time'),
    ({"dynamics.timestep": "0,5 fs"}, 'dynamics.timestep: "0,5 fs" has a comma'),
    ({"dynamics.friction": "10 ps"}, 'dynamics.friction: "10 ps" is not a rate'),
    ({"dynamics.temperature": "-5 K"}, 'dynamics.temperature: "-5 K" is not allowed'),
    ({"dynamics.temperature": None}, "dynamics.temperature: is missing"),
    ({"dynamics.timestep": None}, "dynamics.timestep: is missing"),
    ({"dynamics.kT": 2.5}, "dynamics.kT: does not apply to a molecule"),
    (
        {"dynamics.integrator": "langevan"},
        'dynamics.integrator: "langevan" is not known; did you mean langevin?',
    ),
    ({"dynamics.frame": "2.5 fs"}, "dynamics.frame: 0.0025 ps is not a whole number of steps"),
    ({"analysis.lag": "150 fs"}, "analysis.lag: 0.15 is not a whole number of frames"),
    ({"basins.*.radius": 120}, "basins.A and basins.B overlap"),
    ({"basins.A": {"range": {"psi": [-90, -30]}}}, "basins.A and basins.B overlap"),
    ({"basins.A.radius": "2 Å"}, "basins.A: 0.2 nm has the wrong unit for phi"),
    ({"basins.A.radius": {"phi": 3}}, "basins.A.radius: is missing or incomplete"),
    ({"basins.A.radius": -1}, "basins.A.radius.phi: -1 is not allowed"),
    (
        {"basins.A.center": {"phii": 0}},
        'basins.A.center.phii: "phii" is not a CV of [cvs]; did you mean phi?',
    ),
    ({"basins.B": None}, "basins.B: is missing"),
    ({"strata.chi": {"count": 3}}, 'strata.chi: "chi" is not a CV'),
    ({"strata.phi.width": 20}, "strata.phi.width: 20 leaves gaps between centres 30 apart; use 30 or more."),
    ({"strata.phi.count": 2.5}, "strata.phi.count: 2.5 is not allowed; give a whole number"),
    ({"strata.*.count": 10**6}, "asks for 1,000,000,000,000 strata"),
    ({"strata.voronoi.points": []}, "strata: has both voronoi and a grid"),
    ({"analysis.bins": 5000}, "analysis.bins: 5000 makes 50,000,000 bins"),
    ({"analysis.bins": {"phi": 0}}, "analysis.bins.phi: 0 is not allowed"),
    ({"analysis.grids": [["phi", "chi"]]}, 'analysis.grids: "chi" is not a CV'),
    ({"cvs.phi.dihedral": [4, 6, 8]}, "cvs.phi.dihedral: [4, 6, 8] has 3 atoms; give 4"),
    ({"cvs.phi.angle": [4, 6, 8]}, "cvs.phi: has both dihedral and angle"),
    ({"cvs.a/b": {"position": 0}}, "cvs.a/b: cannot name a CV"),
    ({"system.structure": "gone.pdb"}, 'system.structure: "gone.pdb" is missing'),
    ({"system.topology": "C7eq.pdb"}, "system: has both forcefield and topology"),
    ({"stop": {}}, "stop: has no limit"),
    ({"stop.wall_time": 60}, "stop.wall_time: 60 has no unit"),
    ({"seed": True}, "seed: true is not a finite number"),
    ({"cvs.*.nothing.*": 1}, "matches no key"),
]
MODEL_FAULTS = [
    ({"dynamics.timestep": "5 fs"}, 'dynamics.timestep: "5 fs" has a unit, but a model is in reduced units'),
    ({"dynamics.integrator": "brownian"}, "cvs.p.momentum: there are no momenta"),
    ({"basins.A.range.x": [-np.inf, 0.9]}, "basins.A and basins.B overlap"),
    ({"basins.A.range.x": [-0.8, -2]}, "basins.A.range.x: [-0.8, -2.0] is empty"),
    ({"basins.A.start": [[1], [1, 2]]}, "basins.A.start: [[1], [1, 2]] has rows of different lengths"),
    ({"strata.x": {"count": 8}}, "strata.x.range is missing"),
    ({"strata.x.range": [1, -1]}, "strata.x.range: [1.0, -1.0] is not a range"),
    ({"system.energy": "model.py"}, 'system.energy: "model.py" does not name a function'),
    ({"system.model": "muller-brown"}, "system: has both model and energy"),
    ({"system.box": 5}, "basins.A.range.x: [-inf, -0.8] is open, but x is periodic"),
    ({"system.mass": 0}, "system.mass: 0 is not allowed"),
]


@pytest.mark.parametrize(("changes", "message"), MOLECULE_FAULTS)
def test_a_bad_molecule_config_is_refused_by_key(peptide, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(peptide, changes)


@pytest.mark.parametrize(("changes", "message"), MODEL_FAULTS)
def test_a_bad_model_config_is_refused_by_key(well, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(well, changes)


def test_basins_on_cvs_that_may_depend_on_each_other_are_not_said_to_overlap(peptide):
    changes = {f"cvs.{name}": {"rmsd": "heavy", "reference": f"{name}.pdb"} for name in ("C7eq", "C7ax")}
    changes |= {"basins.A": {"range": {"C7eq": [0, "0.2 Å"]}}, "basins.B": {"range": {"C7ax": [0, 0.02]}}}
    assert load_config(peptide, changes).basins["A"].range == {"C7eq": (0, 0.02)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("[dynamics]\ntimestep = 1 fs\n", "line 2.*`timestep = 1 fs`.*quotes"),
        ("a = 0,5", "decimal point"),
    ],
)
def test_a_file_that_is_not_a_config_is_refused_with_its_line(well, text, message):
    well.write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(well)


def test_overrides_match_wildcards_and_any_case_and_leave_the_original_alone():
    document = {"Strata": {"x": {"count": 2}, "y": {"count": 3}}, "stop": {"steps": 1}}
    changed = with_overrides(
        document, {"strata.*.width": 5, "stop.steps": None, "sampling.walkers": np.int64(4)}
    )
    strata = {"x": {"count": 2, "width": 5}, "y": {"count": 3, "width": 5}}
    assert changed == {"Strata": strata, "stop": {}, "sampling": {"walkers": 4}}
    assert document["stop"] == {"steps": 1}
    assert [parse_value(text) for text in ("2e8", "2 fs", '["x"]', "True", "")] == [
        2e8,
        "2 fs",
        ["x"],
        True,
        None,
    ]


def dotted_keys(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")


words = st.sampled_from(
    ["", "x", "phi", "1 fs", "1e400 K", "3 ps^9", "a.py:f", "/", "count", "center", "\0", "9" * 400]
)
scalars = words | st.booleans() | st.floats() | st.integers(-(2**70), 2**70)
anything = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2)
)


@pytest.mark.parametrize("example", ["alanine-dipeptide", "double-well", "three-hole"])
def test_no_value_gets_anything_but_an_input_error(example, tmp_path):
    path = neus_jax.init(example, tmp_path)
    keys = list(dotted_keys(tomllib.loads(path.read_text())))

    @settings(max_examples=200)
    @given(st.sampled_from(keys), anything)
    def loads_or_is_refused(key, value):
        with suppress(InputError):
            assert load_config(path, {key: value}).built_strata.count >= 1

    loads_or_is_refused()


WORDS = "** **0 **-0 1/ ps fs K degC delta_degc nm rad kJ mol nan inf per in dimensionless lambda"
pieces = st.sampled_from([*"0129-+*/^() .e_°%²ǅ\\'#", *WORDS.split()])


@pytest.mark.filterwarnings("error")
def test_no_text_gets_an_error_or_a_warning_out_of_pint(peptide):
    keys = ["dynamics.timestep", "dynamics.friction", "dynamics.temperature", "basins.A.radius"]
    keys += ["stop.wall_time", "sampling.keep_positions", "walls.phi.stiffness"]
    wall = {"walls.phi": {"lower": -170, "upper": 170}}

    @settings(max_examples=150)
    @given(st.sampled_from(keys), st.lists(pieces, max_size=4).map("".join) | st.text(max_size=4))
    def loads_or_is_refused_by_key(key, unit):
        try:
            load_config(peptide, wall | {key: f"1 {unit}"})
        except InputError as error:
            assert str(error).startswith(key.split(".")[0])

    loads_or_is_refused_by_key()
    with pytest.raises(InputError, match=re.escape('dynamics.timestep: "1 ps**0" is not a time')):
        load_config(peptide, {"dynamics.timestep": "1 ps**0"})


def test_auto_strata_need_the_guided_method_only_where_a_cv_is_unbounded(well, peptide):
    auto = {"strata.*": "Auto"}
    assert load_config(peptide, auto).built_strata.shape == (12, 12)
    assert load_config(well, auto | {"sampling.method": "guided"}).built_strata.names == ("x",)
    with pytest.raises(InputError, match=r'strata\.x: x is unbounded, so "auto" needs .*"guided"'):
        load_config(well, auto | {"sampling.method": "paper"})
    with pytest.raises(InputError, match=r'strata\.x: "fine" is not known; write "auto", or a table'):
        load_config(well, {"strata.x": "fine"})


def test_a_count_or_a_width_can_be_set_over_auto(tmp_path):
    config = neus_jax.init("alanine-dipeptide", tmp_path)
    assert load_config(config, {"strata.phi.count": 5}).built_strata.shape == (5, 12)
    assert load_config(config, {"strata.*.width": 100}).built_strata.shape == (6, 6)


@pytest.mark.parametrize(
    ("method", "timestep", "steps"),
    [("guided", "2 fs", 10), ("equilibrium", "2 fs", 20), ("guided", "3 fs", 7), ("paper", "2 fs", 50)],
)
def test_a_molecule_needs_no_frame(peptide, method, timestep, steps):
    changes = {
        "dynamics.frame": None,
        "dynamics.timestep": timestep,
        "sampling.method": method,
        "analysis": {},
    }
    dynamics = load_config(peptide, changes).dynamics
    assert dynamics.steps_per_frame == steps and dynamics.frame_time == pytest.approx(
        steps * dynamics.timestep
    )


def test_a_model_needs_a_frame(well):
    with pytest.raises(InputError, match=r"dynamics\.frame: is missing"):
        load_config(well, {"dynamics.frame": None})
