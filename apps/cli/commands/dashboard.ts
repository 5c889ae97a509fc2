import { findSilo } from '../admin-client.ts';
import { type Action, print } from '../invocation.ts';

export const dashboard: Action = async (_args, flags) => {
  const { url, token } = (await findSilo(flags)).contact;
  const link = `${url}/dashboard/#token=${token}`;
  print(flags, { url: link }, [link]);
};
