"""What gadgets of several families share. It holds no gadget."""
