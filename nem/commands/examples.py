"""The examples at the end of each command's help. A test has the parser read each of them."""

import typer

EXAMPLES = """
forz status --check
forz ports --counters
forz ruleset
forz routes 198.51.100.9
forz neighbors --json
forz events --recent 20
forz trace 198.51.100.9 --from 10.0.1.2 --protocol tcp --dport 25
forz capture any icmp | tshark -r -
forz capture fe1-p1 fe2-p1 --count 100 --out bgp.pcapng tcp port 179
forz verify
forz wait --timeout 120
forz hold end
forz forget fe3
forz stop --keep-forwarding
forz restart
forz drain fe2
forz undrain fe2
forz bgp 198.51.100.0/24
forz bfd --path fe1-p1,fe2-p1
forz links
forz lsp force west
forz top --interval 5
forz snmp --socket /run/forz/ce1.sock
forz discover --control eth1
forz apply router.toml --dry-run
forz export --out router.toml
forz release fe3
forz doctor --control eth1 --data eth2
forz keygen /etc/forz/key
forz completion bash
forz demo
forz lab up isp-edge
forz lab exec ce1 vtysh -c 'show ip route'
forz lab graph isp-edge --out edge.svg
forz lab export isp-edge --format compose --out edge
forz lab list
forz lab stop fe2
forz lab kill ce1
forz lab start fe2
forz lab restart fe2
forz lab replace fe2
forz lab link h1 fe1 down
forz lab link fe2 control --loss 10
forz lab save --out my-lab
forz lab down
forz bench transport --fes 16 --rate 100M
forz bench install --transport tcp --routes 100000
forz bench compare before.json after.json
forz bench forward --system linux --system kernel
forz bench bgp --processes 1,4
forz bench bfd --interval 10
forz bench scale --ports 8,32
forz bench convergence --job carrier
forz bench failover --job lead
forz bench protection --policy rate
""".strip().split("\n")


def _text(path: str, most: int) -> str:
    found = [each for each in EXAMPLES if f"{each} ".startswith(f"{path} ")][:most]
    return "\n".join(["\b", f"Example{'s' * (len(found) > 1)}:", *(f"  {each}" for each in found)])


def attach(app: typer.Typer, path: str = "forz") -> None:
    """To this group, and to all below it."""
    app.info.epilog = _text(path, 1)
    for command in app.registered_commands:
        assert command.callback
        command.epilog = _text(f"{path} {command.name or command.callback.__name__}", len(EXAMPLES))
    for group in app.registered_groups:
        assert group.typer_instance
        attach(group.typer_instance, f"{path} {group.name}" if isinstance(group.name, str) else path)
