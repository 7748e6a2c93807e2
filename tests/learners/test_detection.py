"""Decoding and demodulation, beside trying every candidate."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

import onehop
from node_service.learners.detection.codes import ConvolutionalCode
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import simulate
from tests.oracles.contracts import likeliest
from tests.support.cli import run_json, write_job, write_table


def by_convolution(message, generators):
    taps = [[int(bit) for bit in f"{each:0{max(generators).bit_length()}b}"] for each in generators]
    return np.column_stack([np.convolve(message, each) % 2 for each in taps]).ravel()


@pytest.mark.parametrize("generators", [(0o7, 0o5), (0o15, 0o17, 0o3)])
def test_viterbi_and_the_posteriors_match_an_exhaustive_search(generators):
    code, random = ConvolutionalCode(generators), np.random.default_rng(0)
    messages = list(itertools.product([0, 1], repeat=7))
    words = np.array([by_convolution(each, generators) for each in messages])
    assert code.encode(messages[77]).tolist() == words[77].tolist()
    for ratios in 2 * random.normal(size=(20, words.shape[1])):
        decoded, logs = code.decode(ratios), -words @ ratios
        assert decoded.message == list(messages[logs.argmax()])
        np.testing.assert_allclose(decoded.posterior, softmax(logs) @ words, atol=1e-12)


@pytest.mark.slow
def test_ten_steps_decode_nearly_as_the_central_decoder_does():
    code, random = ConvolutionalCode([7, 5]), np.random.default_rng(1)
    sent = np.concatenate([code.encode(random.integers(0, 2, 28)) for _ in range(20)])
    ratios = 2 * (1 - 2 * sent + 3 * random.normal(size=(10, len(sent)))) / 9
    ratios[0, ::7] = np.nan
    job = {"run": {"mode": "lockstep", "max_steps": 10, "tolerance": 0}}
    sites = [{"llr": each} for each in ratios]
    with pytest.warns(UserWarning, match="max_steps"):
        model = onehop.fit(
            sites, "llr", learner="decode", generators=["7", "5"], length=60, job=job, simulate=True
        )
    central = np.concatenate(
        [code.decode(each).codeword for each in np.nansum(ratios, axis=0).reshape(-1, 60)]
    )
    alone = np.concatenate([code.decode(each).codeword for each in ratios[1].reshape(-1, 60)])
    errors = np.mean([np.array(node.estimate) != sent for node in model.nodes.values()])
    assert errors < 1.3 * np.mean(central != sent) < np.mean(alone != sent) / 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["ml", "zero-forcing", "mmse"])
def test_complex_symbols_that_no_sensor_can_identify_alone(tmp_path, method, seed):
    random, alphabet = np.random.default_rng(seed), np.exp(2j * np.pi * np.arange(8) / 8)
    channel = random.normal(size=(5, 4)) + 1j * random.normal(size=(5, 4))
    received = channel @ random.choice(alphabet, 4) + 0.5 * random.normal(size=(5, 2)) @ [1, 1j]
    for name, row in zip("abcde", np.column_stack([channel, received]), strict=True):
        parts = {key: [value.real] for key, value in zip("pqrsy", row, strict=True)}
        write_table(
            tmp_path / f"{name}.csv",
            **parts,
            **{f"{key}i": [v.imag] for key, v in zip("pqrsy", row, strict=True)},
        )
    learner = {
        "kind": "demodulate",
        "method": method,
        "noise_variance": 0.5,
        "alphabet": np.column_stack([alphabet.real, alphabet.imag]).tolist(),
        "imaginary": [f"{key}i" for key in "pqrsy"],
    }
    result = simulate(
        plan_from_file(write_job(tmp_path, learner=learner, data={"features": list("pqrs")}))
    )

    expected = likeliest(channel, received, alphabet)
    if method != "ml":
        stacked = np.vstack([channel, np.sqrt(0.5 * (method == "mmse")) * np.eye(4)])
        soft = np.linalg.lstsq(stacked, np.append(received, np.zeros(4)))[0]
        expected = alphabet[np.abs(soft[:, None] - alphabet).argmin(axis=1)]
    assert result.status == "converged"
    np.testing.assert_allclose(np.reshape(result.estimate, (4, 2)) @ [1, 1j], expected)


def test_sensors_with_different_lengths_are_refused():
    with pytest.raises(onehop.InputError, match="differ in 'bit 3'"):
        onehop.fit([{"llr": [1, 2]}, {"llr": [1, 2, 3]}], "llr", learner="decode", simulate=True)


@pytest.mark.parametrize("has_samples", [True, False])
def test_daemons_decode_a_code_over_four_symbols_as_a_central_receiver_would(tmp_path, has_samples):
    chance = np.random.default_rng(0)
    levels = np.array([-3, -1, 1, 3])
    words = chance.integers(4, size=(30, 5))
    sent = words[chance.integers(30, size=8)].ravel()
    samples = levels[sent] + 3 * chance.normal(size=(3, 40))
    samples[1, 7] = np.nan
    logs = norm.logpdf(samples[:, :, None], levels, 3)
    for name, heard, own in zip("abc", samples, logs, strict=True):
        write_table(tmp_path / f"{name}.csv", y=heard, **dict(zip("pqrs", own.T, strict=True)))
    learner = {"kind": "decode", "codebook": ["".join(map(str, word)) for word in words]}
    learner |= (
        {"alphabet": levels.tolist(), "noise_variance": 9} if has_samples else {"alphabet": 4}
    )
    data = {} if has_samples else {"target": None, "features": list("pqrs")}
    result = run_json(write_job(tmp_path, learner=learner, data=data))

    blocks = np.nansum(logs, axis=0).reshape(8, 5, 4)
    scores = np.array([[block[range(5), word].sum() for word in words] for block in blocks])
    assert result["estimate"] == words[scores.argmax(axis=1)].ravel().tolist()
    first = softmax(scores[0]) @ (words[:, :1] == np.arange(4))
    np.testing.assert_allclose(result["details"]["posterior"][0], first, atol=1e-5)
