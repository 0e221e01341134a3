"""Saving through a symbolic link writes where it leads, and keeps the link."""

import errno
import os

import pytest
from support import TRUE, fit

import nawtpy as nawt

pytestmark = pytest.mark.skipif(os.name != "posix", reason="links")


@pytest.mark.parametrize("first", ["runs/new.pickle", "second"], ids=["direct", "chain"])
def test_a_link_to_a_new_file(first, ks, tmp_path):
    link, runs = tmp_path / "latest", tmp_path / "runs"
    runs.mkdir()
    link.symlink_to(first)
    (tmp_path / "second").symlink_to(runs / "new.pickle")
    fit(TRUE, ks).save(link)
    assert os.readlink(link) == first and (tmp_path / "second").is_symlink()
    assert os.listdir(runs) == ["new.pickle"]
    assert nawt.NAWTResults.load(runs / "new.pickle").nobs == len(ks)


@pytest.mark.parametrize(
    ("target", "code"), [("nowhere/new.pickle", errno.ENOENT), ("latest", errno.ELOOP)]
)
def test_a_link_that_leads_nowhere_is_an_error(target, code, ks, tmp_path):
    link = tmp_path / "latest"
    link.symlink_to(target)
    with pytest.raises(OSError, match="latest") as caught:
        fit(TRUE, ks).save(link)
    assert caught.value.errno == code
    assert os.readlink(link) == target and os.listdir(tmp_path) == ["latest"]
