#version 450
// The kernel of compute.py: y = tanh(W x + b), with the weights in half floats.
#extension GL_EXT_shader_16bit_storage : require
#extension GL_EXT_shader_explicit_arithmetic_types_float16 : require

layout(local_size_x = 64) in;
layout(binding = 0) readonly buffer Weights { float16_t weights[]; };
layout(binding = 1) readonly buffer Input { float x[]; };
layout(binding = 2) readonly buffer Bias { float bias[]; };
layout(binding = 3) writeonly buffer Output { float y[]; };

void main() {
    uint row = gl_GlobalInvocationID.x, width = x.length();
    float sum = bias[row];
    for (uint column = 0; column < width; column++) {
        sum += float(weights[row * width + column]) * x[column];
    }
    y[row] = tanh(sum);
}
