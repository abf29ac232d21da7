#version 450

// The texture's colour, lit by the sun.

const vec3 SUN = normalize(vec3(-0.5, 0.8, -0.6));

layout(set = 0, binding = 0) uniform sampler2DArray textures;
layout(location = 0) in vec3 position;
layout(location = 1) in vec3 texel;
layout(location = 0) out vec4 colour;

void main() {
    vec3 normal = normalize(cross(dFdx(position), dFdy(position)));
    float light = 0.3 + 0.7 * max(dot(normal, SUN), 0.0);
    colour = vec4(light * texture(textures, texel).rgb, 1.0);
}
