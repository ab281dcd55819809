"""Containers whose networks are not Docker's: cables as containerlab plugs them, and the host's own."""

import contextlib

import yaml

from tests.docker.engine import ROOT
from tests.docker.test_compose import exported, mixed_works
from tests.lab.harness import eventually, running, unique_name

RIGHTS = [
    "--cap-add", "NET_ADMIN", "--cap-add", "SYS_ADMIN", "--security-opt", "apparmor:unconfined",
    "--device", "/dev/net/tun",
]  # fmt: skip


def test_a_containerlab_topology_waits_for_its_links_and_works(docker, tmp_path):
    flags = "--format", "containerlab", "--image", docker.image("trixie")
    folder = exported(ROOT / "tests/docker/mixed.toml", tmp_path, *flags)
    topology = yaml.safe_load((folder / "mixed.clab.yml").read_text())["topology"]
    ends = [end.split(":") for link in topology["links"] for end in link["endpoints"]]
    with contextlib.ExitStack() as stack:
        inside = {}
        for name, node in topology["nodes"].items():
            variables = node["env"] | {"CLAB_INTFS": sum(end[0] == name for end in ends)}
            words = [word for key, value in variables.items() for word in ("-e", f"{key}={value}")]
            words += [word for bind in node["binds"] for word in ("-v", f"{folder}/{bind}")]
            words += [
                *RIGHTS,
                "--network",
                "none",
                topology["defaults"]["image"],
                *node["cmd"].split(),
            ]
            inside[name] = stack.enter_context(docker.container(f"clab-{name}", *words))
        for link in topology["links"]:
            docker.machine.ip(
                f"link add clab-0 mtu {link['mtu']} type veth peer name clab-1 mtu {link['mtu']}"
            )
            for side, end in enumerate(link["endpoints"]):
                name, interface = end.split(":")
                docker.machine.ip(
                    f"link set clab-{side} netns {docker.inspect(f'clab-{name}')['State']['Pid']}"
                )
                inside[name]("ip", "link", "set", f"clab-{side}", "name", interface, "up")
        eventually(lambda: mixed_works(lambda name, *words: inside[name](*words)), 180)


def test_an_fe_takes_a_port_of_its_host_and_joins_a_ce_elsewhere(docker, tmp_path):
    """The lab's fe1 is left out. The engine's machine gets its three cables, and a default route."""
    tables = {
        "name": unique_name(),
        "ce": {"ce1": {"id": 201}},
        "fe": {"fe1": {"id": 1}, "fe2": {"id": 2}},
        "host": {
            f"h{n}": {"addresses": {"eth0": f"10.0.{n}.2/24"}, "routes": [f"default via 10.0.{n}.1"]}
            for n in (1, 2)
        },
        "link": [{"ends": [f"h{n}:eth0", f"fe{n}:p1"]} for n in (1, 2)],
    }
    host, image = docker.machine, docker.image("trixie")
    with running(tables, start=False) as lab:
        for name in ("ctl0", "data0", "p1"):
            addresses = lab.fe1.machine.show(f"-4 addr show dev {name}")
            lab.fe1.machine.ip(f"link set {name} netns {host.node.netns}")
            host.ip(f"link set {name} up")
            for each in addresses[0]["addr_info"] if addresses else ():
                host.ip(f"addr add {each['local']}/{each['prefixlen']} dev {name}")
        gateway = lab.ce.machine.show("-4 addr show dev ctl0")[0]["addr_info"][0]["local"]
        host.ip(f"route add default via {gateway}")
        before = host.run("ip route")
        (tmp_path / "key").touch(0o600)
        (tmp_path / "key").write_text(lab.ce.element.key_file.read_text())
        lab.ce.start()
        lab.fe2.start()
        for n in (1, 2):
            lab.lab.configure(f"h{n}", lab.lab.spec.configs[f"h{n}"])
        words = ["--network", "host", *RIGHTS, "--tmpfs", "/run", "-v", f"{tmp_path}:/etc/forz:ro"]

        for role, variable in (("fe", "LINKS=ctl0=172.30.0.0/16"), ("host", "GATEWAY=172.30.0.9")):
            done = docker.attempt("docker", "run", "--rm", *words, "-e", variable, image, "start", role)
            assert (done.returncode, "the host's own" in done.stderr) == (1, True), done.stderr

        words += ["-e", "NAME=fe1", "-e", "CONTROL=ctl0", image, "start", "fe"]
        with docker.container("fe1", *words, "--id", "1", "--data", "data0", "--port", "p1"):
            for n in (1, 2):
                eventually(lambda n=n: lab.ce.link(f"fe{n}-p1"), 60)
                lab.ce.ip(f"link set fe{n}-p1 up", f"addr add 10.0.{n}.1/24 dev fe{n}-p1")
            eventually(lambda: lab.h1.pings("10.0.2.2"))
            assert (host.link("p1"), host.run("ip route")) == (None, before)
        assert host.link("p1") and host.run("ip route") == before
