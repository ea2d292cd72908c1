from mrdnode.node.cli import main

main()
