name: A bug, or a report from a GPU
description: Tell us what went wrong, or how pyvma check went on your GPU. A pass is welcome too.
body:
  - type: textarea
    id: check
    attributes:
      label: The output of pyvma check
      description: >-
        Run `pyvma check` on the machine in question, and paste all that it prints. It takes under a
        minute. It names your system, GPU and driver, and sends nothing anywhere. With Vulkan's
        validation layer installed, it checks more.
      render: text
    validations:
      required: true
  - type: textarea
    id: problem
    attributes:
      label: What went wrong, if anything
      description: What you expected, what happened, and the smallest program that shows it.
