"""thiruwb-frames: the 802.15.4 HRP frames in a recording."""

from thiruwb_torch.cli.launch import launch


def main() -> None:
    launch("frames", "frames")


if __name__ == "__main__":
    main()
