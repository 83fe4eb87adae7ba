"""The protocol's messages, built from its descriptors.

Generated code would tie users to our version of protobuf, and clash with stubs of their own.
To make descriptors.bin anew, run this in the repository:

    python -m grpc_tools.protoc -I proto -o python/covey/descriptors.bin \\
        covey/v1/{experience,replay,learner,policy,results}.proto
"""

from __future__ import annotations

from importlib import resources
from types import SimpleNamespace
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

POOL: Any = descriptor_pool.DescriptorPool()
# Every message and enum value, by name.
v1 = SimpleNamespace()

_descriptors = resources.files("covey").joinpath("descriptors.bin").read_bytes()
for _source in descriptor_pb2.FileDescriptorSet.FromString(_descriptors).file:
    _file = POOL.AddSerializedFile(_source.SerializeToString())
    vars(v1).update({name: message_factory.GetMessageClass(of) for name, of in _file.message_types_by_name.items()})
    vars(v1).update({value.name: value.number for enum in _file.enum_types_by_name.values() for value in enum.values})
