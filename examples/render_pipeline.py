"""The plain Vulkan of render.py: a render pass, a pipeline, descriptors, and the frames in flight.

Nothing here allocates, uploads or frees memory. It only reads what pyvma's objects say they are.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import vulkan as vk  # type: ignore[import-untyped]

import pyvma

FRAMES_IN_FLIGHT = 2
FINAL_LAYOUT = vk.VK_IMAGE_LAYOUT_TRANSFER_SRC_OPTIMAL  # of the colour image, after each frame
VERTEX_SIZE, UNIFORM_SIZE = 24, 16
SKY = [0.35, 0.6, 0.95, 1.0]
FOREVER = 2**64 - 1
GRAPHICS = vk.VK_PIPELINE_BIND_POINT_GRAPHICS
TEXTURE = vk.VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER
UNIFORMS = vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER_DYNAMIC


@cache
def compile_shader(stage: str) -> bytes:
    if not shutil.which("glslangValidator"):
        raise SystemExit("glslangValidator is not on the PATH; on Debian, install glslang-tools")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).resolve().with_name(f"render.{stage}")
        subprocess.run(["glslangValidator", "--quiet", "-V", source], cwd=folder, check=True)
        return Path(folder, f"{stage}.spv").read_bytes()


class Owner(ExitStack):
    """Makes Vulkan objects. `close`, or leaving a `with` statement, destroys them."""

    def __init__(self, device: int) -> None:
        super().__init__()
        self.device = device

    def create(self, kind: str, **fields: Any) -> Any:
        """Call vkCreate<kind> now, and vkDestroy<kind> in the end."""
        create, destroy = getattr(vk, f"vkCreate{kind}"), getattr(vk, f"vkDestroy{kind}")
        handle = create(self.device, getattr(vk, f"Vk{kind}CreateInfo")(**fields), None)
        self.callback(destroy, self.device, handle, None)
        return handle

    def view(self, image: pyvma.Image, aspect: int = vk.VK_IMAGE_ASPECT_COLOR_BIT) -> Any:
        whole = vk.VkImageSubresourceRange(aspect, 0, image.mip_levels, 0, image.array_layers)
        shape = {"viewType": vk.VK_IMAGE_VIEW_TYPE_2D_ARRAY, "subresourceRange": whole}
        return self.create("ImageView", image=image.handle, format=image.format, **shape)


class Descriptor(Owner):
    """A set for a texture or for uniforms. With a pool of its own, it may outlast the pipeline."""

    def __init__(self, pipeline: "Pipeline", source: pyvma.Image | pyvma.Slice) -> None:
        super().__init__(pipeline.device)
        if isinstance(source, pyvma.Image):
            image = vk.VkDescriptorImageInfo(pipeline.sampler, self.view(source), source.layout)
            kind, contents = TEXTURE, {"pImageInfo": [image]}
        else:
            buffer = vk.VkDescriptorBufferInfo(source.handle, 0, UNIFORM_SIZE)
            kind, contents = UNIFORMS, {"pBufferInfo": [buffer]}
        sizes, layouts = [vk.VkDescriptorPoolSize(kind, 1)], [pipeline.set_layouts[kind]]
        pool = self.create("DescriptorPool", maxSets=1, pPoolSizes=sizes)
        info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=layouts)
        self.set = vk.vkAllocateDescriptorSets(self.device, info)[0]
        write = vk.VkWriteDescriptorSet(dstSet=self.set, descriptorType=kind, **contents)
        vk.vkUpdateDescriptorSets(self.device, 1, [write], 0, None)


class Draw(NamedTuple):
    mesh: pyvma.Slice
    texture: Descriptor
    uniforms: Descriptor
    uniform_offset: int


class Pipeline(Owner):
    """Draws textured meshes into `colour`."""

    def __init__(self, device: pyvma.Device, colour: pyvma.Image, depth: pyvma.Image) -> None:
        super().__init__(device.handle)
        self.queue = device.queue
        width, height, _ = colour.extent
        self.area = vk.VkRect2D(extent=vk.VkExtent2D(width, height))
        self.render_pass = self.create_render_pass(colour, depth)
        views = [self.view(colour), self.view(depth, vk.VK_IMAGE_ASPECT_DEPTH_BIT)]
        self.framebuffer = self.create(
            "Framebuffer",
            renderPass=self.render_pass,
            pAttachments=views,
            width=width,
            height=height,
            layers=1,
        )
        self.sampler = self.create(
            "Sampler",
            magFilter=vk.VK_FILTER_LINEAR,
            minFilter=vk.VK_FILTER_LINEAR,
            mipmapMode=vk.VK_SAMPLER_MIPMAP_MODE_LINEAR,
            maxLod=vk.VK_LOD_CLAMP_NONE,
        )
        self.set_layouts = {
            TEXTURE: self.create_set_layout(TEXTURE, vk.VK_SHADER_STAGE_FRAGMENT_BIT),
            UNIFORMS: self.create_set_layout(UNIFORMS, vk.VK_SHADER_STAGE_VERTEX_BIT),
        }
        self.layout = self.create("PipelineLayout", pSetLayouts=list(self.set_layouts.values()))
        self.pipeline = self.create_pipeline(width, height)

        reusable = vk.VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT
        pool = self.create("CommandPool", flags=reusable, queueFamilyIndex=device.queue_family)
        info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=FRAMES_IN_FLIGHT)
        self.commands = vk.vkAllocateCommandBuffers(self.device, info)
        signalled = vk.VK_FENCE_CREATE_SIGNALED_BIT
        self.fences = [self.create("Fence", flags=signalled) for _ in range(FRAMES_IN_FLIGHT)]
        self.callback(vk.vkQueueWaitIdle, self.queue)  # once, before the pipeline is destroyed

    def create_render_pass(self, colour: pyvma.Image, depth: pyvma.Image) -> Any:
        as_colour = vk.VK_IMAGE_LAYOUT_COLOR_ATTACHMENT_OPTIMAL
        as_depth = vk.VK_IMAGE_LAYOUT_DEPTH_STENCIL_ATTACHMENT_OPTIMAL
        attachments = [
            vk.VkAttachmentDescription(
                format=image.format,
                samples=image.samples,
                loadOp=vk.VK_ATTACHMENT_LOAD_OP_CLEAR,
                storeOp=vk.VK_ATTACHMENT_STORE_OP_STORE,
                finalLayout=layout,
            )
            for image, layout in [(colour, FINAL_LAYOUT), (depth, as_depth)]
        ]
        subpass = vk.VkSubpassDescription(
            pipelineBindPoint=GRAPHICS,
            pColorAttachments=[vk.VkAttachmentReference(0, as_colour)],
            pDepthStencilAttachment=vk.VkAttachmentReference(1, as_depth),
        )
        # The frames share their attachments, so each draws after the one before.
        stages = (
            vk.VK_PIPELINE_STAGE_EARLY_FRAGMENT_TESTS_BIT
            | vk.VK_PIPELINE_STAGE_LATE_FRAGMENT_TESTS_BIT
            | vk.VK_PIPELINE_STAGE_COLOR_ATTACHMENT_OUTPUT_BIT
        )
        writes = (
            vk.VK_ACCESS_DEPTH_STENCIL_ATTACHMENT_WRITE_BIT
            | vk.VK_ACCESS_COLOR_ATTACHMENT_WRITE_BIT
        )
        in_turn = vk.VkSubpassDependency(
            srcSubpass=vk.VK_SUBPASS_EXTERNAL,
            srcStageMask=stages,
            dstStageMask=stages,
            srcAccessMask=writes,
            dstAccessMask=writes | vk.VK_ACCESS_DEPTH_STENCIL_ATTACHMENT_READ_BIT,
        )
        return self.create(
            "RenderPass", pAttachments=attachments, pSubpasses=[subpass], pDependencies=[in_turn]
        )

    def create_set_layout(self, kind: int, stage: int) -> Any:
        binding = vk.VkDescriptorSetLayoutBinding(0, kind, 1, stage)
        return self.create("DescriptorSetLayout", pBindings=[binding])

    def shader(self, name: str, stage: int) -> Any:
        code = compile_shader(name)
        module = self.create("ShaderModule", codeSize=len(code), pCode=code)
        return vk.VkPipelineShaderStageCreateInfo(stage=stage, module=module, pName="main")

    def create_pipeline(self, width: int, height: int) -> Any:
        vec3 = vk.VK_FORMAT_R32G32B32_SFLOAT
        stages = [  # in a variable, or `vulkan` would free each pName before the call
            self.shader("vert", vk.VK_SHADER_STAGE_VERTEX_BIT),
            self.shader("frag", vk.VK_SHADER_STAGE_FRAGMENT_BIT),
        ]
        info = vk.VkGraphicsPipelineCreateInfo(
            pStages=stages,
            pVertexInputState=vk.VkPipelineVertexInputStateCreateInfo(
                pVertexBindingDescriptions=[vk.VkVertexInputBindingDescription(0, VERTEX_SIZE)],
                pVertexAttributeDescriptions=[
                    vk.VkVertexInputAttributeDescription(location=0, format=vec3, offset=0),
                    vk.VkVertexInputAttributeDescription(location=1, format=vec3, offset=12),
                ],
            ),
            pInputAssemblyState=vk.VkPipelineInputAssemblyStateCreateInfo(
                topology=vk.VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST
            ),
            pViewportState=vk.VkPipelineViewportStateCreateInfo(
                pViewports=[vk.VkViewport(0, 0, width, height, 0, 1)], pScissors=[self.area]
            ),
            pRasterizationState=vk.VkPipelineRasterizationStateCreateInfo(lineWidth=1),
            pMultisampleState=vk.VkPipelineMultisampleStateCreateInfo(rasterizationSamples=1),
            pDepthStencilState=vk.VkPipelineDepthStencilStateCreateInfo(
                depthTestEnable=True, depthWriteEnable=True, depthCompareOp=vk.VK_COMPARE_OP_LESS
            ),
            pColorBlendState=vk.VkPipelineColorBlendStateCreateInfo(
                pAttachments=[vk.VkPipelineColorBlendAttachmentState(colorWriteMask=0b1111)]
            ),
            layout=self.layout,
            renderPass=self.render_pass,
        )
        pipeline = vk.vkCreateGraphicsPipelines(self.device, None, 1, [info], None)[0]
        self.callback(vk.vkDestroyPipeline, self.device, pipeline, None)
        return pipeline

    def draw(self, frame: int, draws: Iterable[Draw]) -> None:
        """Submit a frame. It waits only for the frame whose command buffer it takes over."""
        slot = frame % FRAMES_IN_FLIGHT
        commands, fence = self.commands[slot], self.fences[slot]
        vk.vkWaitForFences(self.device, 1, [fence], True, FOREVER)

        clear = [
            vk.VkClearValue(color=vk.VkClearColorValue(float32=SKY)),
            vk.VkClearValue(depthStencil=vk.VkClearDepthStencilValue(depth=1)),
        ]
        begin = vk.VkRenderPassBeginInfo(
            renderPass=self.render_pass,
            framebuffer=self.framebuffer,
            renderArea=self.area,
            pClearValues=clear,
        )
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        vk.vkCmdBeginRenderPass(commands, begin, vk.VK_SUBPASS_CONTENTS_INLINE)
        vk.vkCmdBindPipeline(commands, GRAPHICS, self.pipeline)
        for mesh, texture, uniforms, offset in draws:
            sets = [texture.set, uniforms.set]
            vk.vkCmdBindDescriptorSets(commands, GRAPHICS, self.layout, 0, 2, sets, 1, [offset])
            vk.vkCmdBindVertexBuffers(commands, 0, 1, [mesh.handle], [mesh.offset])
            vk.vkCmdDraw(commands, mesh.size // VERTEX_SIZE, 1, 0, 0)
        vk.vkCmdEndRenderPass(commands)
        vk.vkEndCommandBuffer(commands)
        vk.vkResetFences(self.device, 1, [fence])
        vk.vkQueueSubmit(self.queue, 1, [vk.VkSubmitInfo(pCommandBuffers=[commands])], fence)
