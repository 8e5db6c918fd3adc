import pytest

from copes.engines import start_engine
from copes.errors import UserError
from copes.utils import imports
from copes.utils.imports import check_release
from tests.support import engines


@pytest.fixture
def installed(monkeypatch):
    check_release.cache_clear()
    yield lambda version: monkeypatch.setattr(imports, "_installed", lambda _: version)
    check_release.cache_clear()


@pytest.mark.parametrize(("version", "warnings"), [("5.27.9", 0), ("5.99.0.dev0", 1), ("5.2", 1)])
def test_an_untested_release_is_named_once_at_start_up(
    installed, tiny_model, caplog, version, warnings
):
    installed(version)
    for _ in range(2):
        start_engine(engines.engine_spec("transformers", tiny_model())).close()
    assert caplog.text.count(f"not been run with transformers {version}") == warnings


def test_a_private_interface_that_has_gone_is_named_with_the_fix(installed, tmp_path, monkeypatch):
    (tmp_path / "its_user.py").write_text("from json import renamed_since")
    monkeypatch.syspath_prepend(tmp_path)
    installed("3.0.0")
    with pytest.raises(UserError, match=r"ray 3\.0\.0 lacks.*renamed_since.*'ray>=2\.61,<2\.62'"):
        check_release("ray", "its_user")
