"""IEEE 802.15.4 HRP UWB frames: their format, and finding them in a recording."""
