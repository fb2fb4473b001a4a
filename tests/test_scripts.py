"""The decisions of scripts/run. Building the real stack is left to .ci/run."""

import importlib
import zipfile

import pytest

from tests.ranks import ROOT


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.mark.parametrize(
    ("missing", "user", "expected"),
    [([], 1000, set()), (["libgsl-dev"], 1000, {"sudo"}), (["libgsl-dev"], 0, {"env"})],
)
def test_sudo_only_where_needed(missing, user, expected, script, monkeypatch):
    system, calls, answers = script("system"), [], iter([missing, []])
    monkeypatch.setattr(system, "missing_packages", lambda: next(answers))
    monkeypatch.setattr(system, "call", lambda *words: calls.append(words))
    monkeypatch.setattr(system.shutil, "which", lambda tool: tool)
    monkeypatch.setattr(system.os, "geteuid", lambda: user)
    system.install_missing()
    assert {words[0] for words in calls} == expected


def test_without_apt_it_says_what_to_install(script, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(
        script("shell").SetupError, match=r"(?s)missing: .*libgsl-dev.*dnf install"
    ) as error:
        script("system").install_missing()
    assert "environment.yml" in str(error.value)


def test_builds_tolerate_mpich_and_keep_the_flags_of_modules(script, monkeypatch):
    monkeypatch.setenv("CPPFLAGS", "-I/modules/fftw")
    script("system").allow_mpich()
    flags = script("shell").call("sh", "-c", "echo $CPPFLAGS").split()
    assert flags == ["-I/modules/fftw", "-Wno-error=int-conversion"]


def test_environment_is_stale_until_stamped_and_after_new_pins(script, monkeypatch, tmp_path):
    environment = script("environment")
    (tmp_path / "scripts").mkdir()
    for name in ("setup.cfg", "scripts/wheels.py", "scripts/build_pfft.sh"):
        (tmp_path / name).symlink_to(ROOT / name)
    pins = tmp_path / "scripts" / "requirements.txt"
    pins.write_text("numpy==2.0")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python").touch()
    for name, path in (("ROOT", tmp_path), ("VENV", tmp_path), ("STAMP", tmp_path / "stamp")):
        monkeypatch.setattr(environment, name, path)

    assert not environment.is_current()
    environment.STAMP.write_text(environment.fingerprint())
    assert environment.is_current()
    pins.write_text("numpy==2.1")
    assert not environment.is_current()


@pytest.mark.parametrize(
    ("names", "complaint"),
    [
        (["a.py", "py.typed"], r"lacks \['nbodykit_hermes/b/c.py'\]"),
        (["a.py", "b/c.py"], r"lacks \['nbodykit_hermes/py.typed'\]"),
        (["a.py", "b/c.py", "py.typed", "old.py"], r"has \['nbodykit_hermes/old.py'\]"),
    ],
)
def test_the_wheel_must_hold_the_package_and_no_more(names, complaint, script, tmp_path):
    (tmp_path / "nbodykit_hermes" / "b").mkdir(parents=True)
    for name in ("a.py", "b/c.py"):
        (tmp_path / "nbodykit_hermes" / name).touch()
    with zipfile.ZipFile(tmp_path / "x.whl", "w") as wheel:
        for name in names:
            wheel.writestr(f"nbodykit_hermes/{name}", "")
    with pytest.raises(script("shell").SetupError, match=complaint):
        script("check_wheel").require_whole(tmp_path / "x.whl", tmp_path)
