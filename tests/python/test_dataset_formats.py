"""Each format loads the steps that its own library saved."""

import decimal

import h5py
import minari
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer

VECTOR = "{shape=[2,3]}"
OBSERVATIONS = np.arange(30, dtype=np.float32).reshape(5, 2, 3)
STEPS = {"obs": OBSERVATIONS[:-1].tolist(), "action": [0, 1, 1, 0], "reward": [0.5, 1.5, 2.5, 3.5]}
STEPS["next_obs"] = OBSERVATIONS[1:].tolist()


def training(dataset, observation):
    declared = f"--set spaces.observation='{observation}' --set spaces.action={{choices=2}}"
    small = "--set hidden=[4] --set batch_size=2 --set replay.capacity=10000"
    return f"train --algo dqn {declared} {small} --dataset {dataset} --updates 1 --out run --overwrite"


def loaded(sandbox, dataset, observation=VECTOR):
    sandbox.succeed(training(dataset, observation))
    sandbox.succeed("export run --replay run.npz")
    return np.load(sandbox.folder / "run.npz")


def test_parquet_loads_with_every_codec_and_every_way_to_hold_a_column(sandbox):
    def table(**columns):
        return pa.table({**STEPS, **columns})

    fixed = pa.list_(pa.list_(pa.float16(), 3), 2)
    rows = OBSERVATIONS[:-1].reshape(4, 6)
    files = [(table(), {"compression": codec}) for codec in ["none", "snappy", "gzip", "brotli", "lz4", "zstd"]]
    files += [
        (table(), {"row_group_size": 3, "data_page_version": "2.0", "use_dictionary": False}),
        (table(obs=pa.array(STEPS["obs"]).cast(fixed)), {}),
        (table(obs=pa.FixedShapeTensorArray.from_numpy_ndarray(OBSERVATIONS[:-1])), {}),
        (table(obs=[{"x": row[:2], "y": {"z": row[2:]}} for row in rows]), {}),
        (table(obs=[str(row) for row in rows]), {}),
        (table(action=pa.array(STEPS["action"], pa.uint8()).dictionary_encode()), {}),
        (table(reward=[decimal.Decimal(reward) for reward in STEPS["reward"]]), {}),
        (table(done=[None] * 4, episode=[b"id"] * 4, t=pd.date_range("2020", periods=4), note=[[{"a": 1}]] * 4), {}),
    ]
    (sandbox.folder / "logs").mkdir()
    for number, (steps, options) in enumerate(files):
        pq.write_table(steps, sandbox.folder / f"logs/{number:02}.parquet", **options)
    pq.write_table(table()[:0], sandbox.folder / "logs/empty.parquet")
    # pandas saves a NaN as a null, so the last row is only an observation.
    frame = pd.DataFrame(OBSERVATIONS.reshape(5, 6)).add_prefix("obs_")
    frame.assign(action=[*STEPS["action"], np.nan], reward=[*STEPS["reward"], np.nan]).to_parquet(
        sandbox.folder / "logs/pandas.parquet"
    )
    found = loaded(sandbox, "logs")
    names = {"obs": "observations", "action": "actions", "reward": "rewards", "next_obs": "next_observations"}
    for title, name in names.items():
        assert found[name].tolist() == STEPS[title] * (len(files) + 1), name


def test_a_bad_cell_of_a_long_table_is_named_by_row_and_column(sandbox):
    good = {title: cells * 1500 for title, cells in STEPS.items()}
    for title, cell, said in [
        ("obs", None, "it is empty"),
        ("obs", [[0, 1, 2], [3, None, 5]], "element 4 is null"),
        ("obs", [[0, 1, 2], [3]], "its lists are of unequal length"),
        ("obs", [[0, 1, 2]], "it has shape [1, 3], and earlier rows have [2, 3]"),
        ("reward", float("nan"), "NaN is not a finite"),
    ]:
        pq.write_table(pa.table({**good, title: [*good[title][:-1], cell]}), sandbox.folder / "log.parquet")
        sandbox.fail(training("log.parquet", VECTOR), 2, f'row 5999 (from 0), column "{title}": {said}')


def test_parquet_text_with_a_delta_encoding_is_refused_only_if_it_is_needed(sandbox):
    for title in ["note", "episode"]:
        options = {"use_dictionary": False, "column_encoding": {title: "DELTA_BYTE_ARRAY"}}
        pq.write_table(pa.table({**STEPS, title: ["a"] * 4}), sandbox.folder / f"{title}.parquet", **options)
    assert loaded(sandbox, "note.parquet")["rewards"].tolist() == STEPS["reward"]
    sandbox.fail(training("episode.parquet", VECTOR), 2, 'column "episode"', "delta encoding", "save the table again")


def test_hdf5_loads_through_h5pys_filters_and_warns_of_an_end_that_it_ignores(sandbox):
    random = np.random.default_rng(0)
    observations = random.integers(4, size=(3001, 2, 3)).astype(np.float32)
    with h5py.File(sandbox.folder / "log.h5", "w") as file:
        file.create_dataset("obs", data=observations, compression="lzf", shuffle=True, fletcher32=True)
        file.create_dataset("actions", data=np.zeros(3000, int), compression="lzf")
        # LZF cannot shorten these, so h5py leaves their chunks as they are.
        rewards = file.create_dataset("rewards", data=random.random(3000, np.float32), compression="lzf")[:]
        file["extras/episode_end"] = np.zeros(3000, bool)
    found = loaded(sandbox, "log.h5")
    assert np.array_equal(found["next_observations"], observations[1:]) and np.array_equal(found["rewards"], rewards)
    assert 'ignoring the column "extras/episode_end"' in sandbox.processes[0].err.read_text()


def test_hdf5_loads_every_episode_when_the_names_in_its_root_fill_megabytes(sandbox):
    with h5py.File(sandbox.folder / "log.h5", "w", track_order=True) as file:
        for number in range(40):
            episode = file.create_group(f"episode_{number}")
            episode.update(observations=OBSERVATIONS[:2], actions=[0], rewards=[number])
            # These long names take as much room as those of 300,000 episodes would, in far less time.
            for link in range(80):
                file[f"copy_{number}_{link}".ljust(3000, "x")] = episode
    assert loaded(sandbox, "log.h5")["rewards"].tolist() == list(range(40))
    sound = (sandbox.folder / "log.h5").read_bytes()
    (sandbox.folder / "log.h5").write_bytes(sound.replace(b"episode_39", b"episodx_39"))
    sandbox.fail(training("log.h5", VECTOR), 2, "links is damaged")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
def test_minari_loads_from_every_storage_with_jpeg_frames(sandbox, monkeypatch, storage):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(sandbox.folder))
    space = spaces.Dict(
        color=spaces.Box(0, 255, (36, 40, 3), np.uint8),
        gray=spaces.Box(0, 255, (36, 40), np.uint8),
        pair=spaces.Tuple([spaces.Discrete(20), spaces.Box(-1, 1, (2, 3))]),
    )
    random = np.random.default_rng(0)
    buffers = []
    # With over ten episodes, the order of their numbers is not that of their names.
    for number in range(12):
        steps = 1 + number % 3
        # The first episode's frames are alike, and Minari stores JPEG files of one length in another way.
        color = random.integers(256 if number else 1, size=(steps + 1, 36, 40, 3), dtype=np.uint8)
        pair = (np.full(steps + 1, number), random.random((steps + 1, 2, 3), np.float32))
        is_last = np.arange(steps) == steps - 1
        buffers.append(
            EpisodeBuffer(
                observations={"color": color, "gray": color[..., 0], "pair": pair},
                actions=random.integers(2, size=steps),
                rewards=random.random(steps, np.float32),
                terminations=is_last & (number % 2 == 0),
                truncations=is_last & (number % 2 == 1),
                infos={},
            )
        )
    dataset = minari.create_dataset_from_buffers(
        "mine/frames-v0", buffers, observation_space=space, action_space=spaces.Discrete(2), data_format=storage
    )
    episodes = list(dataset.iterate_episodes())
    images = 'color={shape=[36,40,3],dtype="uint8"},gray={shape=[36,40],dtype="uint8"}'
    found = loaded(sandbox, "mine/frames-v0", f"{{{images},pair={{0={{choices=20}},1={VECTOR}}}}}")
    names = {"actions": "actions", "rewards": "rewards", "terminals": "terminations", "timeouts": "truncations"}
    for ours, theirs in names.items():
        assert np.array_equal(found[ours], np.concatenate([getattr(episode, theirs) for episode in episodes])), ours
    for item in [0, 1]:
        expected = np.concatenate([episode.observations["pair"][item][1:] for episode in episodes])
        assert np.array_equal(found[f"next_observations/pair.{item}"], expected)
    for camera in ["color", "gray"]:
        # JPEG leaves a decoder some freedom in its rounding.
        expected = np.concatenate([episode.observations[camera][1:] for episode in episodes])
        assert np.abs(found[f"next_observations/{camera}"] - expected.astype(int)).max() <= 1, camera


def test_a_run_trains_on_lerobots_state_and_camera(sandbox):
    observation = '{state={shape=[2]},top={shape=[4,5,3],dtype="uint8"}}'
    found = loaded(sandbox, ROOT / "tests/fixtures/datasets/lerobot-v3.0", observation)
    assert found["rewards"].tolist() == [-3, 1.5, 2, 6]
    assert found["observations/top"][:, 0, 0, 0].tolist() == found["observations/state"][:, 0].tolist() == [7, 0, 1, 4]
