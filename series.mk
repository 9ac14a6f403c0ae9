# SPDX-License-Identifier: GPL-2.0
#
# The kernel series that the drivers are written for. Nothing else names it in code.
KERNEL_SERIES := 7.3
