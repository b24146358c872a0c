"""thiruwb-compare: detectors on the standard suite, against tuned rivals."""

from thiruwb_torch.cli.launch import launch


def main() -> None:
    launch("compare", "compare")


if __name__ == "__main__":
    main()
