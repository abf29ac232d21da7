"""`Device.open(features=, extensions=)`, with the validation layer as the judge."""

import re

import pytest

from pyvma import Allocator, BufferUsage, Device, ImageUsage, StateError
from rig.paths import ROOT
from rig.scenarios import RGBA8

pytestmark = pytest.mark.usefixtures("real_driver")
TABLE = ROOT / "crates/vma-core/src/device/registry/table.rs"
CONDITIONAL_RENDERING = 0x200


def opened(**options):
    with Device.open(validation=True, **options) as device:
        found = set(device.features), set(device.extensions)
    assert device.validation_messages == []
    return found


def skip_on_a_gpu_without(features):
    """Lavapipe has all that these tests name, so there a refusal is a fault."""
    with Device.open() as device:
        if device.device_type == "cpu":
            return
    try:
        Device.open(features=features).close()
    except StateError as error:
        pytest.skip(str(error))


def test_the_driver_gets_the_feature():
    import vulkan as vk

    def complaints(**options):
        with Device.open(validation=True, **options) as device:
            info = vk.VkSamplerCreateInfo(anisotropyEnable=True, maxAnisotropy=1)
            sampler = vk.vkCreateSampler(device.handle, info, None)
            vk.vkDestroySampler(device.handle, sampler, None)
        return len(device.validation_messages)

    assert (complaints(), complaints(features=["samplerAnisotropy"])) == (1, 0)


def test_features_of_each_version_join_the_allocators_own():
    wanted = {"shaderInt64", "storageBuffer16BitAccess", "shaderFloat16", "synchronization2"}
    own = opened()[0]
    assert "timelineSemaphore" in own and not wanted & own
    assert opened(features=iter(wanted))[0] == wanted | own


@pytest.mark.parametrize(
    ("options", "brought"),
    [
        ({"features": ["conditionalRendering"]}, "VK_EXT_conditional_rendering"),
        ({"features": ["variablePointers"]}, "variablePointersStorageBuffer"),
        ({"extensions": ["VK_KHR_draw_indirect_count"]}, "drawIndirectCount"),
        ({"extensions": [b"VK_KHR_incremental_present"]}, "VK_KHR_swapchain"),
        ({"extensions": ["VK_KHR_swapchain"]}, "VK_KHR_surface"),
    ],
)
def test_each_brings_what_it_needs(options, brought):
    skip_on_a_gpu_without(options.get("features", []))
    assert brought in set.union(*opened(**options))


def test_all_that_the_driver_has_can_be_on_at_once():
    rows = re.findall(r"^    s\(.*&\[(.*)\]\),$", TABLE.read_text(encoding="utf-8"), re.MULTILINE)
    wanted = set(re.findall(r"\w+", " ".join(rows[:4])))
    while True:
        try:
            assert opened(features=sorted(wanted))[0] >= wanted > {"shaderInt64"}
            return
        except StateError as error:
            wanted.remove(re.search(r'feature "(\w+)"', str(error))[1])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"features": ["shader_float16"]}, ValueError, '"shader_float16".*is "shaderFloat16"'),
        ({"features": ["shaderFlaot64\0"]}, ValueError, 'nearest is "shaderFloat64"'),
        ({"extensions": ["VK_KHR_swapchian"]}, ValueError, 'nearest is "VK_KHR_swapchain"'),
        ({"features": ["clustercullingShader"]}, StateError, 'support.*"clusterc.*it has is "'),
        ({"extensions": ["VK_QNX_screen_surface"]}, StateError, "support.*VK_QNX_screen_surface"),
        ({"features": "shaderFloat16"}, TypeError, "features must be a list"),
    ],
)
def test_a_name_that_will_not_do_is_named_with_the_nearest(options, error, words):
    with pytest.raises(error, match=words):
        Device.open(**options)


@pytest.mark.parametrize("emulate", [None, "discrete"])
@pytest.mark.parametrize(
    ("feature", "make"),
    [
        ("conditionalRendering", lambda a: a.create_buffer(4, BufferUsage(CONDITIONAL_RENDERING))),
        (
            "shaderStorageImageMultisample",
            lambda a: a.create_image((4, 4), RGBA8, ImageUsage.STORAGE, samples=4),
        ),
    ],
)
def test_a_feature_unlocks_its_usages(feature, make, emulate):
    skip_on_a_gpu_without([feature])
    refusal = pytest.raises(ValueError, match="has not enabled")
    with Device.open(emulate=emulate) as device, Allocator(device) as allocator, refusal:
        make(allocator)
    device = Device.open(validation=True, emulate=emulate, features=[feature])
    with device, Allocator(device) as allocator:
        make(allocator).destroy()
    assert device.validation_messages == []
