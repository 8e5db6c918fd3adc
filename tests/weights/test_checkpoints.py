import json
import shutil
import weakref

import pytest
import torch
from safetensors.torch import load_file, save_file

from copes.errors import UserError
from copes.weights.checkpoint import INDEX, Checkpoint
from copes.weights.export import write_checkpoint
from copes.weights.layout import TensorSpec
from copes.weights.tensor_file import read_safetensors, write_safetensors
from copes.weights.trained import read_base, trained_layout
from tests.support import tiny_models
from tests.support.full_disk import files_limited_to

SHARD = "model-00002-of-00003.safetensors"
EMBEDDING = "model.embed_tokens.weight"


@pytest.fixture(scope="module")
def qwen3_5(tmp_path_factory):
    return Checkpoint.open(tiny_models.build("qwen3_5", tmp_path_factory.mktemp("m"), "bfloat16"))


def small(folder, tensors, **config):
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps(config))
    save_file(tensors, folder / "model.safetensors")
    return folder


def names(layout):
    return [spec.name for spec in layout]


def test_tensors_are_read_as_the_safetensors_library_reads_them(qwen3_5):
    expected = {}
    for shard in qwen3_5.folder.glob("*.safetensors"):
        expected |= load_file(shard)
    assert list(qwen3_5.specs) == sorted(expected)
    for name, tensor in expected.items():
        torch.testing.assert_close(qwen3_5.read(name), tensor, rtol=0, atol=0)
    assert qwen3_5.context_within(10**9) == tiny_models.CONTEXT_LENGTH


def test_the_digest_follows_the_content_and_not_the_sharding(qwen3_5, tmp_path):
    tensors = {name: qwen3_5.read(name) for name in qwen3_5.specs}
    assert Checkpoint.open(small(tmp_path / "one", tensors)).digest() == qwen3_5.digest()
    tensors["mtp.norm.weight"][-1] += 1
    assert Checkpoint.open(small(tmp_path / "other", tensors)).digest() != qwen3_5.digest()


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", None, "has no config.json"),
        ("config.json", b"{", "is not JSON"),
        ("config.json", b"[]", "not a JSON object"),
        (INDEX, None, "has neither"),
        (INDEX, b'{"weight_map": {"a": "../model.safetensors"}}', "files beside it"),
        (INDEX, json.dumps({"weight_map": {"a": SHARD}}).encode(), "lacks a"),
        (SHARD, None, f"cannot read .*{SHARD}"),
        (SHARD, b"", "not a whole safetensors file"),
        (SHARD, b"version https://git-lfs.github.com/spec/v1\n", "not a whole safetensors file"),
    ],
)
def test_a_damaged_model_gets_one_line(qwen3_5, tmp_path, file, content, message):
    folder = shutil.copytree(qwen3_5.folder, tmp_path / "model")
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_bytes(content)
    with pytest.raises(UserError, match=rf"\A[^\n]*{message}[^\n]*\Z"):
        Checkpoint.open(folder)


def test_a_path_that_is_no_folder_is_not_sent_to_the_hub(qwen3_5, tmp_path):
    with pytest.raises(UserError, match="is not a folder: name"):
        Checkpoint.open(tmp_path / "missing")
    with pytest.raises(UserError, match="is a file"):
        Checkpoint.open(qwen3_5.folder / SHARD)


@pytest.mark.parametrize("dtype", [torch.int8, torch.float8_e4m3fn])
def test_quantised_tensors_are_noticed_where_the_config_is_silent(tmp_path, dtype):
    model = Checkpoint.open(small(tmp_path / "model", {"a.weight": torch.ones(2).to(dtype)}))
    assert model.quantisation == f"a.weight is {str(dtype).removeprefix('torch.')}"


def test_the_vision_tower_and_mtp_do_not_train(qwen3_5):
    trained = names(trained_layout(qwen3_5))
    assert trained == [name for name in qwen3_5.specs if name.startswith("model.language_model.")]
    assert {"mtp.fc.weight", "model.visual.pos_embed.weight"} <= qwen3_5.specs.keys()


def test_patterns_choose_the_tensors(qwen3_5):
    layout = trained_layout(qwen3_5, ["*.mlp.*"], ["*.0.*", "*gate*"], "float32")
    prefix = "model.language_model.layers.1.mlp."
    assert names(layout) == [prefix + "down_proj.weight", prefix + "up_proj.weight"]
    assert {tensor.dtype for tensor in read_base(qwen3_5, layout).values()} == {torch.float32}
    with pytest.raises(UserError, match="'mlp' matches no"):
        trained_layout(qwen3_5, ["mlp"])
    with pytest.raises(UserError, match="leave no tensor"):
        trained_layout(qwen3_5, [], ["*"])


def test_a_stored_tied_head_trains_once_and_is_exported_with_its_embedding(tmp_path):
    tensors = {EMBEDDING: torch.ones(3, 2), "lm_head.weight": torch.ones(3, 2)}
    tied = Checkpoint.open(small(tmp_path / "tied", tensors, tie_word_embeddings=True))
    assert names(trained_layout(tied)) == [EMBEDDING]
    write_checkpoint(tied, tmp_path / "export", {EMBEDDING: torch.zeros(3, 2)}.get)
    assert not Checkpoint.open(tmp_path / "export").read("lm_head.weight").any()
    untied = Checkpoint.open(small(tmp_path / "untied", tensors, tie_word_embeddings=False))
    assert len(trained_layout(untied)) == 2


def test_an_export_keeps_every_file_and_every_frozen_tensor(qwen3_5, tmp_path):
    layout = trained_layout(qwen3_5)
    trained = {name: tensor + 1 for name, tensor in read_base(qwen3_5, layout).items()}
    write_checkpoint(qwen3_5, tmp_path / "export", trained.get, layout)
    export = Checkpoint.open(tmp_path / "export")
    assert {p.name for p in export.folder.iterdir()} == {p.name for p in qwen3_5.folder.iterdir()}
    assert (export.config, export.specs) == (qwen3_5.config, qwen3_5.specs)
    for name in export.specs:
        assert torch.equal(export.read(name), trained.get(name, qwen3_5.read(name))), name


def test_an_export_in_a_wider_dtype_says_so_in_its_config(qwen3_5, tmp_path):
    layout = trained_layout(qwen3_5, dtype="float32")
    write_checkpoint(qwen3_5, tmp_path / "export", read_base(qwen3_5, layout).get, layout)
    export = Checkpoint.open(tmp_path / "export")
    assert export.config["dtype"] == export.setting("dtype") == "float32"
    assert trained_layout(export) == layout


def test_an_export_is_whole_or_absent_and_overwrites_nothing(qwen3_5, tmp_path):
    with files_limited_to(200_000), pytest.raises(UserError, match="cannot write"):
        write_checkpoint(qwen3_5, tmp_path / "export", {}.get)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(UserError, match="already exists"):
        write_checkpoint(qwen3_5, qwen3_5.folder, {}.get)


def test_a_file_is_written_one_tensor_at_a_time_and_the_library_reads_it(tmp_path):
    specs = [
        TensorSpec("odd", (3,), "bfloat16"),
        TensorSpec("scalar", (), "float32"),
        TensorSpec("empty", (0, 2), "float16"),
        TensorSpec("é", (2, 3), "int64"),
    ]
    expected = {s.name: torch.full(s.shape, 3, dtype=getattr(torch, s.dtype)) for s in specs}
    given = []

    def tensor_for(name):
        assert not any(reference() is not None for reference in given)
        given.append(weakref.ref(tensor := expected[name].clone()))
        return tensor

    path = tmp_path / "file.safetensors"
    write_safetensors(path, specs, tensor_for)
    torch.testing.assert_close(load_file(path), expected, rtol=0, atol=0)
    torch.testing.assert_close(dict(read_safetensors(path)), expected, rtol=0, atol=0)
