"""Times beside the peers' in the same run."""

from suite.tables import write_sections
from suite.timing import batching, meshes, parts, scale, sizes

TABLES = (
    parts.PARTS | batching.PARTS | scale.PARTS | {"meshes": meshes.ratios, "sizes": sizes.sizes}
)


def main(arguments):
    for name in [arguments.part] if arguments.part else TABLES:
        write_sections("speed.md", {name: TABLES[name]()})
