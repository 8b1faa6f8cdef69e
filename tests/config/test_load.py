import json
import subprocess
import sys
import unicodedata

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from standmap import limits
from standmap.config import registry
from standmap.config.load import load_site, parse_model, parse_site
from standmap.config.site import Site
from standmap.errors import StandmapError

CLEAN = """\
name: forêt
plots:
  path: data/plots.csv
  crs: "EPSG:26919"
grid: {like: elev.tif}
covariates:
  elev: {kind: raster, path: elev.tif}
models:
  svi:
    response: agb
    standardize: false
    predictors: [elev]
    priors: {decay: [0.001, 0.06]}
"""
PLOTS = "plots: {path: plots.csv}\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "site.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_site(path)

    return load


def test_paths_are_relative_to_the_file_and_a_dump_loads_again(load, tmp_path):
    site = load(CLEAN)
    assert site.plots.path == tmp_path / "data" / "plots.csv"
    assert site.models["svi"].priors.decay == (0.001, 0.06)
    assert parse_site(json.loads(site.model_dump_json()), "/elsewhere") == site


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs throughout": CLEAN.replace("  ", "\t"),
    "tab after colon": CLEAN.replace(": ", ":\t"),
    "hard spaces": CLEAN.replace(" ", "\xa0"),
    "curly quotes": CLEAN.replace('"EPSG:26919"', "\u201cEPSG:26919\u201d"),
    "backslashes": CLEAN.replace("data/", ".\\data\\"),
    "exponent": CLEAN.replace("0.001", "1e-3"),
    "no": CLEAN.replace("false", "no"),
    "lone name": CLEAN.replace("[elev]", "elev"),
    "markers": f"---\n{CLEAN}...\n---\n",
    "fence": f"```yaml\n{CLEAN}```\n",
    "empty sections": CLEAN + "maps:\nvalidation:\n",
    "json": json.dumps(yaml.safe_load(CLEAN)),
    "merge": "x-base: &base {response: agb, standardize: true}\n"
    + CLEAN.replace("response: agb", "<<: *base"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_means_the_same(load, name):
    assert load(SAME[name]) == load(CLEAN)


def test_an_inferred_encoding_is_reported(load, caplog):
    load(SAME["cp1252"])
    assert "Windows-1252, which gives 'forêt'" in caplog.text


@pytest.mark.parametrize("text", ["no", "010", "1.10", "1e3", "2e", "12:30", "2020-01-01", "true"])
def test_names_stay_as_typed(load, text):
    site = load(f"{PLOTS}name: {text}\nmodels:\n  {text}: {{response: y, predictors: [{text}]}}")
    assert (site.name, list(site.models), site.models[text].predictors) == (text, [text], [text])


def test_numbers_are_decimal_and_a_model_may_be_called_null(load):
    site = load(
        f"{PLOTS}seed: 010\nmaps: {{draws: 1e3, models: [null]}}\nmodels: {{null: {{response: y}}}}"
    )
    assert (site.seed, site.maps.draws, site.maps.models) == (10, 1000, ["null"])


@pytest.mark.parametrize("name", ["two words", "it's", 'say "oak"', "{x}", "épicéa", "$(ls)"])
def test_awkward_names_are_kept(name):
    keys = {"name": name, "plots": {"path": f"{name}.csv"}, "models": {name: {"response": name}}}
    site = parse_site(keys, "/data")
    assert (site.name, site.plots.path.stem, site.models[name].response) == (name, name, name)


MODEL = "models:\n  m:\n    response: y\n"
FAULTS = [
    ("sede: 3", "line 2: `sede`: unknown key. Did you mean `seed`"),
    (MODEL + "    predicters: [a]", "line 5: `models.m.predicters`.*mean `predictors`"),
    (MODEL + "    priors: {phi: [1, 2]}", "`models.m.priors.phi`.*mean `decay`"),
    (MODEL + "    candidate: true", "mean `candidates`"),
    (MODEL + "    family: gausian", "line 5.*mean `gaussian`"),
    (MODEL + "    transform: Sqrt", "not `Sqrt`. Did you mean `sqrt`"),
    (MODEL + "    varying:", "`models.m.varying`: has no value"),
    (MODEL + "    predictors: a, b", r"list such as \[a, b\]"),
    (MODEL + "    predictors: [y]", "cannot predict itself"),
    (MODEL + "    units: {z: cm}", "`models.m.units.z`: is not a response"),
    (MODEL + "    priors: {decay: [0,1, 2]}", "decimal point"),
    (MODEL + "    priors: {decay: [2, 1]}", "lowest, highest"),
    (MODEL + "    response: z", "line 5: `response` is given twice, first on line 4"),
    (MODEL + "\tunits: cm", "line 5 is indented with a tab"),
    (MODEL + "  M: {response: y}", "line 5.*only in letter case"),
    (MODEL + "maps: {models: [n]}", "line 5: `maps.models`: there is no model `n`"),
    ("models: {m: {}}", "`models.m.response`: is missing"),
    ("models: {scores: {response: y}}", "scores.csv"),
    ("models: {m: {response: [a, a]}}", "listed twice"),
    ("covariates: {x: {kind: raster, path: a.tif}}", "choose another name"),
    ("covariates: {a: {path: a.tif}}", "`covariates.a.kind`: is missing.*raster"),
    ("covariates: {a: {kind: raster, path: *.tif}}", "pattern in quotes"),
    ('output: "data\\plots"', "write paths with /"),
    ('output: "data\\new"', "with / in place of"),
    ("output: C:\\Users\\me", "Windows path"),
    ("name: ../up", "`name`: names a folder"),
    ("name: \u201copen", "curly quotation mark"),
    ("seed: true", "whole number"),
    ("grid: {resolution: 30 m}", "lengths are metres"),
    ("grid:\n  like:a.tif", "colon and a space"),
    ("grid: {like: a.tif\nseed: 1", "line 2.*Close each"),
    ("maps: {level: 95}", "less than 1, not `95`"),
    ("maps: {models: best}", "Add `validation"),
    ("areas: {path: a.gpkg}", "Add a `grid`"),
    ("points: {path: a.csv, x: e}", "both `x` and `y`"),
    ("points: {path: a.csv, radius: -1}", "not negative"),
    ("points: {path: a.csv, encoding: hex}", "no encoding `hex`"),
    ("points: {path: a.csv, filter: year >}", "`points.filter`.*needs a value"),
    ("---\nseed: 2", "line 3: a second document"),
    ("seed: !!python/name:os.getcwd ''", "tags such as"),
    ("x-a: &a [*a]", "inside its own"),
    ("x-a: &a {<<: *a}", "inside its own"),
    ("seed: " + "[" * 30 + "]" * 30, "nested too deeply"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=lambda text: text[-30:])
def test_a_fault_is_named(load, text, message):
    with pytest.raises(StandmapError, match=message) as caught:
        load(PLOTS + text)
    assert "site.yaml" in str(caught.value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"just words", "key: value"),
        ("name: 뜯줍김".encode("cp949"), "line 1.*encoding"),
        ("name: сосна".encode("cp1251"), "line 1.*encoding"),
        (b"#" * (limits.CONFIGURATION_BYTES + 1), "the limit is"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_a_file_that_is_no_configuration_is_named(load, data, message):
    with pytest.raises(StandmapError, match=message):
        load(data)


@pytest.mark.parametrize("form", ["[{}]", "{{<<: [{}]}}"])
def test_aliases_cannot_expand_without_bound(load, form):
    lines = [f"x-{n}: &a{n} " + form.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 12)]
    with pytest.raises(StandmapError, match="aliases written out"):
        load("\n".join(["x-0: &a0 {k: 1}", *lines]))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(StandmapError, match=r"none\.yaml does not exist"):
        load_site(tmp_path / "none.yaml")


def test_one_model_can_be_checked_alone():
    assert parse_model({"response": "agb"}).varying == ["intercept"]
    with pytest.raises(StandmapError, match="Did you mean `varying`"):
        parse_model({"response": "agb", "varyng": []})


def test_reading_a_configuration_imports_nothing_heavy():
    code = (
        "import sys, standmap.config.load, standmap.inventory.files\n"
        "from standmap.config.registry import *\n"
        "[resolve(entry.config) for entry in [*FAMILIES.values(), *COVARIATES.values()]]\n"
        "print({'numpy', 'pandas', 'numba', 'rasterio', 'pyproj'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_real_sites_load(shared):
    paths = [*shared.glob("sites/*/*.yaml"), shared / "reference" / "bartlett.yaml"]
    for path in paths:
        site = load_site(path)
        assert list(site.models) == list(yaml.safe_load(path.read_text())["models"])
        assert parse_site(site.model_dump(mode="json"), "/") == site


PIECES = [*"\n\t :,-[]{}&*!|>'\"#%?\\\0\u201c", "<<: ", "1e999", "\\U", "  ", "&a ", "*a", "~"]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 6), st.sampled_from(PIECES))))
def test_any_edit_ends_in_a_site_or_our_error(tmp_path_factory, edits):
    text = CLEAN
    for start, removed, piece in edits[:4]:
        text = text[:start] + piece + text[start + removed :]
    path = tmp_path_factory.getbasetemp() / "edited.yaml"
    path.write_text(text, encoding="utf-8")
    try:
        assert isinstance(load_site(path), Site)
    except StandmapError as error:
        assert "edited.yaml" in str(error)


ODD_VALUES = [None, True, -1, 0, 1.5, 10**400, float("nan"), "", "a", "\0", [], [[]], [None], {}]
ODD_VALUES += [["a", 1], [{}, {}], {"a": None}, {"a": [1]}, {1: 1}]


def _blocks():
    for section, key, entries, base in [
        ("models", "family", registry.FAMILIES, {"response": "y"}),
        ("covariates", "kind", registry.COVARIATES, {"path": "a"}),
    ]:
        for name, entry in entries.items():
            fields = [*registry.resolve(entry.config).model_fields, "candidates"]
            yield pytest.param((section, "a"), {**base, key: name}, fields, id=name)
    yield pytest.param((), {"plots": {"path": "a"}}, list(Site.model_fields), id="site")
    schema = Site.model_json_schema()["$defs"]
    for place, title, base in [
        (("plots",), "PlotsConfig", {"path": "a"}),
        (("plots", "trees"), "TreesConfig", {"path": "a"}),
        (("grid",), "GridConfig", {"like": "a"}),
        (("validation",), "ValidationConfig", {}),
        (("maps",), "MapsConfig", {}),
    ]:
        yield pytest.param(place, base, list(schema[title]["properties"]), id=title)


@pytest.mark.parametrize(("place", "base", "fields"), list(_blocks()))
def test_any_value_of_any_key_ends_in_a_site_or_our_error(place, base, fields):
    refused = 0
    for field in fields:
        for value in ODD_VALUES:
            block = keys = {"plots": {"path": "a", "id": "i"}, "grid": {"like": "a"}}
            for step in place:
                block = block.setdefault(step, {})
            block.update(base | {field: value})
            try:
                parse_site(keys, "/")
            except StandmapError:
                refused += 1
    assert refused > len(fields)
