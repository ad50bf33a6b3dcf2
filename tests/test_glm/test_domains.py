import numpy as np
import pytest
import torch
from support import extreme_points

from torchlocal import Ball, Box, OneHot, Product
from torchlocal.glm.design import Design

DOMAINS = [
    Box([1990, -1, 0], [2020, 1, 1e5]),
    OneHot(4),
    Ball(2, width=3),
    Ball(2, 4, width=3),
    Ball(2, np.inf, width=3),
    Product(Box([0], [3]), OneHot(2), Product(Ball(1, width=2))),
]


def boundary_points(domain, count=20_000):
    rng = np.random.default_rng(0)
    if isinstance(domain, Product):
        return np.hstack([rng.permutation(boundary_points(part, count)) for part in domain.parts])
    if domain.vertex_factors() is None:
        return domain.project(rng.normal(size=(count, domain.width)) * 1e9).numpy()
    return np.resize(extreme_points(domain, rng), (count, domain.width))


@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
def test_support_is_attained_and_never_passed(domain):
    rng = np.random.default_rng(1)
    projected = domain.project(rng.normal(size=(2000, domain.width)) * 10 ** rng.uniform(-2, 300, (2000, 1)))
    torch.testing.assert_close(domain.project(projected), projected)
    for v in rng.normal(size=(10, domain.width)):
        assert (projected.numpy() @ v).max() <= domain.support(v) + 1e-9 * abs(domain.support(v)) + 1e-12
        assert (boundary_points(domain) @ v).max() == pytest.approx(domain.support(v), rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
def test_leverage_bounds_the_domain_and_is_monotone(domain, intercept):
    rng, design = np.random.default_rng(2), Design(domain, domain.width, intercept)
    z = design.standardise(torch.tensor(boundary_points(domain))).numpy()
    for _ in range(5):
        root, extra = rng.normal(size=(2, design.size, design.size))
        hessian = root @ root.T + 0.01 * np.eye(design.size)
        attained = np.einsum("ij,jk,ik->i", z, np.linalg.inv(hessian), z).max()
        assert (
            attained * (1 - 1e-9)
            <= design.leverage(hessian)
            <= design.quick_quadratic_bound(np.linalg.inv(hessian)) * (1 + 1e-9)
        )
        assert domain.vertex_factors() is None or design.leverage(hessian) == pytest.approx(attained)
        assert design.leverage(0.5 * hessian + extra @ extra.T) <= design.leverage(hessian) / 0.5
    assert design.leverage(np.zeros((design.size, design.size))) == np.inf


@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
def test_radius_and_diameter(domain):
    points, (low, high) = boundary_points(domain, 1500), domain.bounds()
    assert np.linalg.norm(points, axis=1).max() == pytest.approx(domain.radius(), rel=1e-2)
    unit = torch.tensor(points / (high - low))
    assert 0.97 * domain.relative_diameter() < torch.cdist(unit, unit).max() <= domain.relative_diameter() * (1 + 1e-6)


def test_too_many_vertices_fall_back_to_the_ellipsoid():
    assert Box(0, 10).leverage(np.diag([25.0] * 40) + 25) == pytest.approx(41)


def test_open_parts_of_a_product_are_sized():
    assert Product(Box(0, 1), OneHot(2)).sized(5).parts[0].width == 3
    assert Product(Box(0, 1), OneHot(2), Box(0, 9)).support([1, 1, 1, 1]) == 11
    with pytest.raises(ValueError, match="cannot share"):
        Product(Box(0, 1), Box(0, 2)).sized(3)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: Box(1, 1), "low must be below high"),
        (lambda: Box([0, 2], [1, 1]), "column 1"),
        (lambda: Box(0, np.inf), "finite"),
        (lambda: Box([0, 0], [1, 1, 1]), "one length"),
        (lambda: Ball(0), "radius"),
        (lambda: Ball(1, p=1), "p must"),
        (lambda: OneHot(0), "width"),
        (lambda: Product(), "one or more"),
    ],
)
def test_bad_domains(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_one_row_outside_does_not_change_how_the_others_round():
    design = Design(OneHot(3), 3, True)
    rows = torch.tensor([[0.1, 0.2, 0.7 + 2e-16], [0.5, 0.5, 1e-14], [1.0, 1.0, 1.0]], dtype=torch.float64)
    assert torch.equal(design.standardise(rows[:2]), design.standardise(rows)[:2])
