"""`pyvma devices`: the tables, and profiles that reproduce a device on the simulator."""

import json
import os
import re
import subprocess
import sys

import pytest

from pyvma import Allocator, BufferUsage, Device, ImageUsage
from pyvma._cli import main
from pyvma._cli.device_choice import PRESETS

TINY = {"heaps": [{"size": 1 << 28, "flags": 1}], "types": [{"heap": 0, "flags": 1}] * 3}


@pytest.fixture
def devices(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def devices(*options):
        status = main(["devices", *map(str, options)])
        out, err = capsys.readouterr()
        assert (status, err) == (0, "")
        return out

    return devices


def saved(profile, encoding="utf-8"):
    with open("in.json", "w", encoding=encoding) as file:
        json.dump(profile, file, ensure_ascii=False)
    return "in.json"


def facts(device):
    limits = device.limits
    return (
        (device.name, device.device_type, device.api_version, device.heaps, device.memory_types),
        (limits.buffer_image_granularity, limits.non_coherent_atom_size),
        (limits.max_memory_allocation_count, limits.max_memory_allocation_size),
    )


def check_round_trip(devices, original, *choice):
    assert devices(*choice, "-o", "out.json") == ""
    with open("out.json") as file:
        text = file.read()
    assert json.loads(text)["format_version"] == 1
    assert text == devices(*choice, "--json") == devices("--simulate", "out.json", "--json")
    with original, Device.simulated("out.json") as copy:
        assert facts(copy) == facts(original)
        assert set(original.extensions) - set(copy.extensions) <= {"VK_KHR_portability_enumeration"}
    uses = [
        devices(*options).split("Common uses")[1] for options in (choice, ["--simulate=out.json"])
    ]
    assert uses[0] == uses[1]


@pytest.mark.parametrize("preset", PRESETS)
def test_the_profile_of_a_preset_reproduces_it(devices, preset):
    check_round_trip(devices, Device.simulated(preset), "--simulate", preset)


def test_the_profile_of_the_real_device_reproduces_it(devices, real_driver):
    device = Device.open()
    check_round_trip(devices, device, "--device", device.name)


def test_the_tables_of_real_gpus_survive_the_round_trip(devices, shared_data):
    paths = sorted((shared_data / "devices").glob("*.json"))
    assert paths
    for path in paths:
        check_round_trip(devices, Device.simulated(path), "--simulate", path)


def test_a_profile_keeps_which_types_buffers_and_images_accept(devices):
    picky = TINY | {"buffer_memory_type_bits": 0b110, "image_memory_type_bits": 0b100}
    profile = json.loads(devices("--simulate", saved(picky), "--json"))
    with Device.simulated(profile) as device, Allocator(device) as allocator:
        assert allocator.find_memory_type(buffer_usage=BufferUsage.VERTEX_BUFFER) == 1
        assert allocator.find_memory_type(image_usage=ImageUsage.SAMPLED) == 2


def test_the_tables_show_heaps_types_limits_and_choices(devices):
    out = re.sub(" +", " ", devices("--simulate", "discrete-small-bar"))
    for row in [
        "2 256 MiB DEVICE_LOCAL",
        "2 1 HOST_VISIBLE HOST_COHERENT HOST_CACHED",
        "buffer_image_granularity 1 KiB",
        "max_memory_allocation_count 4,096",
        "Buffer for the GPU alone 0 0 DEVICE_LOCAL",
        "Upload (staging) 1 1 HOST_VISIBLE HOST_COHERENT",
        "Readback 2 1 HOST_VISIBLE HOST_COHERENT HOST_CACHED",
        "Uniforms written each frame 3 2 DEVICE_LOCAL HOST_VISIBLE HOST_COHERENT",
        "Transient attachment none",
    ]:
        assert f"\n {row}\n" in out


def test_simulate_alone_lists_every_preset_that_exists(devices):
    with pytest.raises(ValueError) as refusal:
        Device.simulated("no such preset")
    listed = re.findall(r"--simulate (\S+)\)", devices("--simulate"))
    assert listed == str(refusal.value).rsplit(": ", 1)[1].split(", ")


def test_every_real_device_is_listed(devices, real_driver):
    out = devices()
    assert all(f"{name} (" in out for name in Device.available())
    assert out.count("Memory types") == len(set(Device.available()))


def test_names_stay_text_and_unknown_flags_show_as_numbers(devices):
    path = saved(TINY | {"name": "GPU\x1b[2J", "types": [{"heap": 0, "flags": 0x1001}]})
    out = devices("--simulate", path)
    assert out.startswith(r"GPU\x1b[2J (") and "DEVICE_LOCAL 0x1000" in out
    assert json.loads(devices("--simulate", path, "--json"))["name"] == "GPU\x1b[2J"


@pytest.mark.parametrize(
    ("name", "encoding", "status"), [("Café", "cp1252", 0), ("表x", "cp932", 1)]
)
def test_a_profile_in_a_legacy_code_page_gets_advice(devices, capsys, name, encoding, status):
    assert main(["devices", "--simulate", saved(TINY | {"name": name}, encoding)]) == status
    assert re.fullmatch(r"pyvma: .*in\.json: .*save the file as UTF-8\n", capsys.readouterr().err)


def test_a_profile_is_not_written_over_the_one_being_read(devices, capsys, tmp_path):
    assert main(["devices", "--simulate", saved(TINY), "-o", "./in.json"]) == 1
    assert "in.json is an input" in capsys.readouterr().err
    assert json.loads((tmp_path / "in.json").read_text()) == TINY


def test_a_profile_of_several_devices_is_refused(capsys):
    assert main(["devices", "--simulate", "--json"]) == 1
    assert "choose with --simulate from: discrete, " in capsys.readouterr().err


def test_an_unknown_device_is_refused_with_the_known_names(capsys, real_driver):
    assert main(["devices", "--device", "no such GPU"]) == 1
    assert Device.available()[0] in capsys.readouterr().err


def test_without_a_driver_it_fails_and_suggests_simulating():
    done = subprocess.run(
        [sys.executable, "-m", "pyvma", "devices"],
        capture_output=True,
        text=True,
        env=os.environ | {"VK_ICD_FILENAMES": "absent.json", "VK_DRIVER_FILES": "absent.json"},
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r"pyvma: error: .*--simulate.*\n", done.stderr)
