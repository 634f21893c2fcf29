import copy
import json
from collections import Counter

import pytest
import torch
import transformers
from helpers import KEY, run_cli, weak_marks_expected
from scipy import stats
from servers import models_folder

from bbmark import (
    Detector,
    GenerationError,
    InputError,
    SamplerError,
    Scheme,
    Watermarker,
    WatermarkingConfig,
)
from bbmark.backend import choose_backend
from bbmark.samplers import Request, Transformers
from bbmark.samplers.decoding import Decoder
from bbmark.support.ragged import Ragged

pytestmark = weak_marks_expected
PROMPTS = [
    "Write a story about a lighthouse.",
    "Describe, for someone who has never been, a busy market in summer.",
]
UNITS = ["words", "ids", "tokenizer"]


def scheme_of(unit):
    return Scheme([KEY], unit=models_folder() / "smollm2" if unit == "tokenizer" else unit)


def chat(tokenizer, prompts):
    conversations = [[{"role": "user", "content": prompt}] for prompt in prompts]
    texts = tokenizer.apply_chat_template(conversations, add_generation_prompt=True, tokenize=False)
    return tokenizer(texts, padding=True, padding_side="left", return_tensors="pt")


def detect_decoded(scheme, tokenizer, text):
    return Detector(scheme).detect(tokenizer.encode(text) if scheme.unit == "ids" else text)


@pytest.mark.parametrize("unit", UNITS)
def test_black_box_replies_are_detected_from_their_text(smollm, unit):
    scheme, tokenizer = scheme_of(unit), smollm[1]
    sampler = Transformers(*smollm, temperature=1.2, min_new_tokens=40)
    for reply in Watermarker(scheme, sampler, 8, 2, seed=0).generate_batch(PROMPTS, 40):
        assert reply.text == tokenizer.decode(reply.token_ids)
        assert (len(reply.token_ids), reply.usage.output_tokens) == (40, 320)
        assert detect_decoded(scheme, tokenizer, reply.text).p_value < 0.001


def test_cache_padding_and_stop_tokens_give_what_plain_generate_does(smollm):
    model, tokenizer = smollm
    prompts = ["What is the capital of France?", *PROMPTS]
    marker = Watermarker(scheme_of("words"), Transformers(*smollm, temperature=0), 2, 5)
    replies = marker.generate_batch(prompts, 22)
    assert [reply.finish_reason for reply in replies] == ["stop", "length", "length"]
    for prompt, reply in zip(prompts, replies, strict=True):
        inputs = chat(tokenizer, [prompt])
        plain = model.generate(**inputs, max_new_tokens=22, do_sample=False)[
            0, inputs.input_ids.shape[1] :
        ]
        assert reply.text == tokenizer.decode(plain, skip_special_tokens=True)
        assert reply.usage.input_tokens == inputs.input_ids.shape[1]
        assert "identical" in reply.warning


def test_the_model_reads_each_token_once(smollm):
    model, tokenizer = smollm
    widths = []
    with model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: widths.append(ids[0].shape[1])
    ):
        Watermarker(scheme_of("words"), Transformers(*smollm), 2, 3, seed=0).generate(PROMPTS[0], 9)
    assert widths == [chat(tokenizer, PROMPTS[:1]).input_ids.shape[1] - 1] + [1] * 9


def test_a_seed_repeats_and_a_budgeted_reply_resumes(smollm):
    first, second = (
        Watermarker(scheme_of("words"), Transformers(*smollm), 2, 4, seed=3) for _ in range(2)
    )
    partial = first.generate(PROMPTS[0], 12, budget_calls=2)
    assert second.generate(PROMPTS[0], 12).token_ids[:8] == partial.token_ids
    assert len(first.generate(PROMPTS[0], 4, resume=partial).token_ids) == 12


def test_beam_search_marks_and_says_that_it_distorts(smollm):
    reply = Watermarker(scheme_of("words"), Transformers(*smollm, beam_search=True), 8, 5).generate(
        PROMPTS[0], 40
    )
    assert (reply.mode, reply.distortion_free) == ("beam", False)
    assert reply.p_value < 0.05


def test_nan_logits_are_a_clear_failure(smollm):
    model, tokenizer = smollm
    with model.lm_head.register_forward_hook(lambda *call: call[2] * torch.nan):
        with pytest.raises(GenerationError, match="nan"):
            Watermarker(scheme_of("words"), Transformers(*smollm)).generate("Hi", 5)
        with pytest.raises(SamplerError, match="NaN"):
            model.generate(
                **chat(tokenizer, ["Hi"]),
                do_sample=True,
                watermarking_config=WatermarkingConfig(scheme_of("ids")),
            )


@pytest.mark.parametrize("unit", UNITS)
def test_white_box_marks_padded_batches_and_can_be_reused(smollm, unit):
    (model, tokenizer), scheme = smollm, scheme_of(unit)
    config = WatermarkingConfig(scheme, tokenizer, seed=0)
    for prompts in [*PROMPTS, "What is 2 + 2?"], PROMPTS[:1]:
        inputs = chat(tokenizer, prompts)
        output = model.generate(
            **inputs, do_sample=True, max_new_tokens=45, watermarking_config=config
        )
        for text in tokenizer.batch_decode(
            output[:2, inputs.input_ids.shape[1] :], skip_special_tokens=True
        ):
            assert detect_decoded(scheme, tokenizer, text).p_value < 0.001


def test_white_box_acts_after_temperature_and_top_p(smollm):
    model, tokenizer = smollm
    inputs = tokenizer(["My favourite colour is"], return_tensors="pt")
    settings = {"do_sample": True, "temperature": 0.5, "top_p": 0.5, "max_new_tokens": 1}
    scores = model.generate(
        **inputs, **settings, output_scores=True, return_dict_in_generate=True
    ).scores[0]
    allowed = scores[0].isfinite().nonzero()[:, 0]
    # In a key set each row draws its own key, so the tokens must follow the warped distribution.
    config = WatermarkingConfig(Scheme(range(2000), depth=1), tokenizer, seed=0)
    seen = Counter(
        model.generate(**inputs, **settings, num_return_sequences=200, watermarking_config=config)[
            :, -1
        ].tolist()
    )
    assert seen.keys() <= set(allowed.tolist())
    expected = 200 * scores[0, allowed].double().softmax(0)
    assert stats.chisquare([seen[token] for token in allowed.tolist()], expected).pvalue > 0.001


def test_white_box_refuses_assisted_decoding_and_hides_its_key(smollm):
    model, tokenizer = smollm
    config = WatermarkingConfig(scheme_of("words"), tokenizer)
    with pytest.raises(InputError, match="plain sampling"):
        model.generate(
            **chat(tokenizer, ["Hi"]),
            do_sample=True,
            prompt_lookup_num_tokens=3,
            max_new_tokens=8,
            watermarking_config=config,
        )
    assert str(KEY)[:12] not in repr(
        copy.deepcopy(transformers.GenerationConfig(watermarking_config=config))
    )


@pytest.fixture(scope="module")
def sentencepiece(tmp_path_factory):
    """Mistral-7B's tokenizer, which drops a leading space and falls back to bytes."""
    folder = tmp_path_factory.mktemp("mistral")
    (folder / "tokenizer.model").write_bytes((models_folder() / "mistral.model").read_bytes())
    return transformers.LlamaTokenizer.from_pretrained(folder)


def test_real_vocabularies_split_in_the_core_as_in_the_package(smollm, sentencepiece):
    texts = ["An unbelievable  tale:\n\n 🦜 鬱 \x04 l'été 12345", " <s>a</s> b<|im_end|>\n", ""]
    for tokenizer in smollm[1], sentencepiece:
        ours = choose_backend("native").tokenizer(tokenizer.backend_tokenizer.to_str())
        rows = Ragged(*ours.split(texts)).rows()
        assert [row.tolist() for row in rows] == tokenizer(
            texts, add_special_tokens=False
        ).input_ids


@pytest.mark.parametrize("chunk", [1, 2, 3, 5])
def test_chunks_decode_to_the_whole_text(smollm, sentencepiece, chunk):
    text = "An unbelievable  tale:\n\n 🦜🦜🦜 鬱鬱 and 𓀀𓀁𓀂𓀃 end ."
    for tokenizer in smollm[1], sentencepiece:
        ids, decoder = tokenizer.encode(text, add_special_tokens=False), Decoder(tokenizer)
        pieces = [
            decoder.added(ids[:at], [ids[at : at + chunk]])[0] for at in range(0, len(ids), chunk)
        ]
        assert "".join(pieces) == text


def test_ids_are_cut_with_their_text(smollm, sentencepiece):
    text = "An unbelievable tale:\n\n 🦜 鬱 end"
    for tokenizer in smollm[1], sentencepiece:
        ids = tokenizer.encode(text, add_special_tokens=False)
        for dropped in range(1, len(text) + 1):
            shorter = Decoder(tokenizer).shortened(ids, dropped)
            kept = text[:-dropped]
            if tokenizer is sentencepiece:  # which cannot spell the start of a word by itself
                assert kept.startswith(tokenizer.decode(shorter))
                assert len(kept) - len(tokenizer.decode(shorter)) < len(" unbelievable")
            else:
                assert tokenizer.decode(shorter) == kept


def test_a_raw_prompt_runs_on(smollm):
    sampler = Transformers(*smollm, chat=False, temperature=0)
    assert (
        sampler.sample(Request(prompt="One, two, three,", count=1, max_tokens=2))[0].text
        == " four,"
    )


def test_a_tensor_is_a_batch():
    ids, detector = torch.arange(40).reshape(2, 20), Detector(scheme_of("ids"))
    assert list(detector.detect_batch(ids, mask=ids % 20 < 9)) == [
        detector.detect(row[:9]) for row in ids
    ]


def test_the_command(tmp_path):
    scheme_of("words").save(tmp_path / "key.json")
    options = [
        "--model",
        models_folder() / "smollm2",
        "-k",
        4,
        "--max-tokens",
        48,
        "--seed",
        0,
        "--json",
    ]
    reply = json.loads(
        run_cli("generate", PROMPTS[0], "--key", tmp_path / "key.json", *options).stdout
    )
    assert Detector(scheme_of("words")).detect(reply["text"]).p_value == reply["p_value"] < 0.01
