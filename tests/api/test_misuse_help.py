"""What a user who is lost can see: docstrings, reprs and pointers to the manual."""

import inspect

import pytest

import pyvma
from rig.paths import ROOT


def test_every_public_name_has_a_docstring_and_every_live_object_a_repr():
    for name in pyvma.__all__:
        item = getattr(pyvma, name)
        assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
        for key, member in vars(item).items():
            is_code = inspect.isroutine(member) or inspect.isgetsetdescriptor(member)
            if not key.startswith("_") and (is_code or isinstance(member, property)):
                assert getattr(item, key).__doc__, f"{name}.{key}"
        assert type(item) is not type or item.__repr__ is not object.__repr__, name


@pytest.mark.parametrize("name", ["vmaCreateAllocator", "VmaPoolCreateInfo", "VMA_MEMORY_USAGE_X"])
def test_a_name_of_the_2017_package_points_to_the_porting_page(name):
    with pytest.raises(AttributeError, match=f"no attribute '{name}'.*2017") as caught:
        getattr(pyvma, name)
    assert (ROOT / str(caught.value).split()[-1]).is_file()


def test_any_other_missing_name_gets_the_usual_error():
    with pytest.raises(AttributeError, match=r"^module 'pyvma' has no attribute 'Alocator'$"):
        _ = pyvma.Alocator
