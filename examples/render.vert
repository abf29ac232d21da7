#version 450

// A fixed camera above the floor, which looks level along z.

const vec3 EYE = vec3(0.0, 2.0, 0.0);
const float ASPECT = 16.0 / 9.0, ZOOM = 2.4, NEAR = 0.5, HORIZON = -0.5;

layout(set = 1, binding = 0) uniform Draw { vec3 place; };
layout(location = 0) in vec3 position;
layout(location = 1) in vec3 texel;  // u, v and the texture's layer
layout(location = 0) out vec3 out_position;
layout(location = 1) out vec3 out_texel;

void main() {
    vec3 p = position + place - EYE;
    gl_Position = vec4(ZOOM * p.x / ASPECT, HORIZON * p.z - ZOOM * p.y, p.z - NEAR, p.z);
    out_position = position;
    out_texel = texel;
}
