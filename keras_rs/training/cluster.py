"""Reads `TF_CONFIG`, which describes a cluster of training workers."""

import json
import os
from dataclasses import dataclass

from keras_rs.errors import KerasRSError

_EXAMPLE = '{"cluster": {"worker": ["host1:2222", "host2:2222"]}, "task": {"type": "worker", "index": 0}}'


@dataclass(frozen=True)
class Cluster:
    """The number of workers, and whether this one writes the results."""

    size: int = 1
    is_chief: bool = True


def read_cluster() -> Cluster:
    """This process's place in the cluster. TensorFlow would hang on many of the faults refused here."""
    text = os.environ.get("TF_CONFIG", "").strip()
    if text in ("", "{}"):
        return Cluster()
    try:
        return _parse(json.loads(text))
    except json.JSONDecodeError as error:
        cause = f"it is not JSON ({error})"
    except KeyError as error:
        cause = f"it has no entry {error}"
    except (TypeError, AttributeError):
        cause = "its entries have the wrong types"
    except ValueError as error:
        cause = str(error)
    raise KerasRSError(f"TF_CONFIG is malformed: {cause}. It should look like {_EXAMPLE}")


def _parse(config: dict) -> Cluster:
    jobs, kind, index = config["cluster"], config["task"]["type"], config["task"]["index"]
    if set(jobs) - {"chief", "worker"} or len(jobs.get("chief", ())) > 1:
        raise ValueError("a cluster has workers and at most one chief, and no other jobs")
    if not all(isinstance(addresses, list) for addresses in jobs.values()):
        raise TypeError
    addresses = [address for job in jobs.values() for address in job]
    for address in addresses:
        host, _, port = address.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError(f"{address!r} is not host:port")
        if addresses.count(address) > 1:
            raise ValueError(f"{address} is listed twice")
    if not isinstance(index, int) or not 0 <= index < len(jobs.get(kind, ())):
        raise ValueError(f"the cluster has no {kind} with index {index!r}")
    return Cluster(len(addresses), kind == "chief" or (index == 0 and not jobs.get("chief")))
