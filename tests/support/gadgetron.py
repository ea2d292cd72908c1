"""Gadgetron's configs, as its users write them."""


def v1(*gadgets):
    parts = (
        f"<gadget><name>{kind}</name><classname>{kind}Gadget</classname>"
        + "".join(f"<property><name>{key}</name><value>{value}</value></property>" for key, value in values.items())
        + "</gadget>"
        for kind, values in gadgets
    )
    return f'<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">{"".join(parts)}</gadgetronStreamConfiguration>'


def v2(parts):
    """The XML of `compatibility.Part`s, with the elements that Gadgetron has for their streams."""
    return f"<configuration><version>2</version><stream>{_stream(parts)}</stream></configuration>"


def _stream(parts):
    text = fanout = ""
    for part in parts:
        body = f"<classname>{part.kind}</classname>" + "".join(
            f'<property name="{key}" value="{str(value).lower() if isinstance(value, bool) else value}"/>'
            for key, value in part.properties.items()
        )
        streams = "".join(f'<stream key="{key}">{_stream(inner)}</stream>' for key, inner in part.streams.items())
        if part.kind.endswith("Fanout"):
            fanout = f"<branch>{body}</branch>"
        elif len(part.streams) > 1:
            text += f"<parallel>{fanout}{streams}<merge>{body}</merge></parallel>"
        elif part.kind.endswith("Distributor"):
            text += f"<distributed><distributor>{body}</distributor>{streams}</distributed>"
        elif part.streams:
            collect = "<gadget><classname>CollectGadget</classname></gadget>"
            text += f"<gadget>{body}</gadget>{_stream(part.streams['shared'])}{collect}"
        else:
            text += f"<gadget>{body}</gadget>"
    return text
