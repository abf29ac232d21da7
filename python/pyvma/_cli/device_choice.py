"""`--device` and `--simulate`: the options that say which device a subcommand works on."""

import argparse
import os
import warnings
from contextlib import suppress

from pyvma._cli.output import CommandError, tell
from pyvma._errors import VmaError
from pyvma._native import Device
from pyvma._profiles import profiles_in, split_choice

PRESETS: tuple[str, ...] = ("discrete", "discrete-small-bar", "integrated", "mobile")
PRESETS += ("radv-navi21", "radv-renoir", "nvk", "turnip", "honeykrisp")


def add_device_choice(parser: argparse.ArgumentParser, *, default: str, bare: str) -> None:
    """Add both options. `simulate` is then None, a name, or True where it stands alone."""
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--device", metavar="NAME", help=f"part of a real device's name (default: {default})"
    )
    choice.add_argument(
        "--simulate",
        metavar="PRESET_OR_PROFILE",
        nargs="?",
        const=True,
        help=f"use a simulated GPU: {', '.join(PRESETS)}, or a file: a profile, the output "
        "of vulkaninfo, a Vulkan Hardware Database report or a dump (FILE#NAME picks one of "
        f"several GPUs); alone, {bare}",
    )


def open_real(name: str | None) -> Device:
    """Open a real device. A simulated one is only ever suggested."""
    try:
        return Device.open(name)
    except VmaError as error:
        raise no_device(error) from None


def no_device(cause: object) -> CommandError:
    """The error for a machine without the device that was wanted."""
    return CommandError(f"{cause} (--simulate needs no driver)")


def profile_file(simulate: object) -> str | None:
    """The file that `--simulate` reads, if it reads one."""
    is_file = isinstance(simulate, str) and simulate not in PRESETS
    return split_choice(str(simulate))[0] if is_file else None


def simulated_names(simulate: str) -> list[str]:
    """A name for each GPU that `--simulate` could mean: `FILE#0`, `FILE#1` and so on, or itself."""
    # A pipe can be read only once. What is wrong with a file is said when it is opened.
    if profile_file(simulate) == simulate and os.path.isfile(simulate):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            found = profiles_in(simulate)
            if isinstance(found, list) and len(found) > 1:
                return [f"{simulate}#{number}" for number in range(len(found))]
    return [simulate]


def open_simulated(profile: str) -> Device:
    """Open a preset or a profile's file, naming the file in whatever is said about it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            device = Device.simulated(profile)
        except ValueError as error:
            raise CommandError(f"--simulate {profile}: {error}{_advice(caught)}") from None
    if advice := _advice(caught):
        tell(f"note: {profile}: its text was read as Windows-1252{advice}")
    return device


def _advice(caught: list[warnings.WarningMessage] | None) -> str:
    """A wrong guess at a code page garbles the name, and can even break the JSON."""
    is_legacy = any(warning.category is UnicodeWarning for warning in caught or ())
    return "; save the file as UTF-8" if is_legacy else ""
