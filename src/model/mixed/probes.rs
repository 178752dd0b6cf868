//! The starts from which a mixed model's likelihood might climb to another peak.

use super::system::{System, TermBlock};
use crate::base::simd;

/// Values of theta that share the variation out in other ways than `found` does: with a term or an effect all but absent,
/// or large, or alone, or with effects that move as one.
pub(super) fn probes(system: &System, found: &[f64]) -> Vec<Vec<f64>> {
    let largest = simd::largest(found.iter().map(|entry| entry.abs()));
    let small = |block: &TermBlock| 0.05 * block.resolution;
    let absent: Vec<f64> = system.blocks.iter().flat_map(|block| block.diagonal(|_| small(block))).collect();
    let mut probes = vec![absent.clone()];
    if system.blocks.len() > 1 && system.is_linear {
        // Crossed terms can leave the residual all but absent, which makes every theta large at once.
        probes.push(
            system.blocks.iter().flat_map(|block| block.diagonal(|_| 10.0 * largest.max(block.resolution))).collect(),
        );
    }
    for block in &system.blocks {
        let large = 2.0 * largest.max(block.resolution);
        let mut shapes = vec![block.diagonal(|_| large), block.diagonal(|_| small(block))];
        for effect in (0..block.size).filter(|_| block.size > 1) {
            let alone = block.diagonal(|at| if at == effect { large } else { small(block) });
            for (at, _) in block.entries.iter().enumerate().filter(|(_, (i, j))| *j == effect && i != j) {
                for sign in [1.0, -1.0] {
                    let mut tied = alone.clone();
                    tied[at] = sign * large;
                    shapes.push(tied);
                }
            }
            shapes.push(alone);
        }
        let with = |others: &[f64], shape: &[f64]| {
            let mut theta = others.to_vec();
            theta[block.theta()].copy_from_slice(shape);
            theta
        };
        for probe in shapes.iter().map(|shape| with(found, shape)).chain([with(&absent, &shapes[0])]) {
            if !probes.contains(&probe) {
                probes.push(probe);
            }
        }
    }
    probes
}
