"""Gadgetron's configs, as its users write them."""


def v1(*gadgets):
    parts = (
        f"<gadget><name>{kind}</name><classname>{kind}Gadget</classname>"
        + "".join(f"<property><name>{key}</name><value>{value}</value></property>" for key, value in values.items())
        + "</gadget>"
        for kind, values in gadgets
    )
    return f'<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">{"".join(parts)}</gadgetronStreamConfiguration>'
