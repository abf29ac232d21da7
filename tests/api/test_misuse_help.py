"""What a user who is lost can see: docstrings and reprs."""

import inspect

import pyvma


def test_every_public_name_has_a_docstring_and_every_live_object_a_repr():
    for name in pyvma.__all__:
        item = getattr(pyvma, name)
        assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
        for key, member in vars(item).items():
            is_code = inspect.isroutine(member) or inspect.isgetsetdescriptor(member)
            if not key.startswith("_") and (is_code or isinstance(member, property)):
                assert getattr(item, key).__doc__, f"{name}.{key}"
        assert type(item) is not type or item.__repr__ is not object.__repr__, name
