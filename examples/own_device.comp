#version 450
// The shader of own_device.py: each value x becomes 3x + 1, in place.

layout(local_size_x = 64) in;
layout(binding = 0) buffer Values { uint values[]; };

void main() {
    uint index = gl_GlobalInvocationID.x;
    if (index < values.length()) {
        values[index] = 3u * values[index] + 1u;
    }
}
