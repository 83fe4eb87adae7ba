"""The simple way in, with nothing but generated stubs: CartPole on the action stream.

python -m grpc_tools.protoc -I proto --python_out=. --grpc_python_out=. proto/covey/v1/*.proto
PYTHONPATH=. python examples/stream_client.py 127.0.0.1:7070
"""

import queue
import sys
from typing import Any

import grpc
import gymnasium

from covey.v1 import experience_pb2, policy_pb2, policy_pb2_grpc


def main(address: str) -> None:
    policy = policy_pb2_grpc.PolicyStub(grpc.insecure_channel(address))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    responses = policy.Act(iter(requests.get, None), wait_for_ready=True)

    def tell(**fields: Any) -> Any:
        requests.put(policy_pb2.ActRequest(**fields))
        return next(responses)

    env = gymnasium.make("CartPole-v1")
    response = tell(observation=env.reset(seed=0)[0])
    earned = 0.0
    while not response.done:
        observation, reward, terminated, truncated, _ = env.step(int(response.action[0]))
        earned += float(reward)
        ending = experience_pb2.ENDING_CONTINUES
        if terminated or truncated:
            ending = experience_pb2.ENDING_TERMINATED if terminated else experience_pb2.ENDING_TRUNCATED
        response = tell(observation=observation, reward=reward, ending=ending)
        if (terminated or truncated) and not response.done:
            print(earned)
            earned = 0.0
            response = tell(observation=env.reset()[0])


if __name__ == "__main__":
    main(sys.argv[1])
